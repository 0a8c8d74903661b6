//! The `/v1/cluster` routes, which do what the commands do with `--cluster`.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    body::Body,
    extract::{Path, Query, rejection::QueryRejection},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{delete, get, post},
};
use forebay_cluster::{Cluster, Lack};
use forebay_service::{Doing, Failure, Result};
use serde_json::json;

use super::{
    Connection,
    data::{self, Export, Terms},
    problem::{Problem, Reply},
    routes::{Api, Name, Shared, blocking, read_json},
};

/// How long the headers wait for the first byte, which a merge has only when every node has sent data.
const HEAD_DELAY_MAX: Duration = Duration::from_secs(2);
const LACKS_SHOWN: usize = 32;

pub fn router() -> Router<Arc<Api>> {
    Router::new()
        .route(
            "/v1/cluster/status",
            get(async |api: Shared| ask(&api, Cluster::status).await.map(Json)),
        )
        .route("/v1/cluster/holds", post(hold))
        .route("/v1/cluster/holds/{name}", get(held).delete(release))
        .route(
            "/v1/cluster/holds/{name}/data",
            get(async |api, on, name, terms| export(api, on, name, terms, true).await),
        )
        .route("/v1/cluster/streams", post(place))
        .route(
            "/v1/cluster/streams/{name}/data",
            get(async |api, on, name, terms| export(api, on, name, terms, false).await),
        )
        .route("/v1/cluster/nodes/{name}", delete(remove_node))
}

async fn ask<T: Send + 'static>(
    api: &Api,
    work: impl FnOnce(&Cluster) -> Result<T> + Send + 'static,
) -> Reply<T> {
    let cluster = api.cluster.clone().ok_or_else(|| {
        Problem::new(
            StatusCode::NOT_FOUND,
            "this server is in no cluster; its config has no [cluster] table",
        )
    })?;
    blocking(move || Ok(work(&cluster)?)).await
}

async fn hold(api: Shared, body: Body) -> Reply<impl IntoResponse> {
    let request = read_json(body).await?;
    Ok((StatusCode::CREATED, Json(ask(&api, move |cluster| cluster.hold(request)).await?)))
}

async fn held(api: Shared, name: Name) -> Reply<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |cluster| cluster.held(&name)).await.map(Json)
}

async fn release(api: Shared, name: Name) -> Reply<impl IntoResponse> {
    let Path(name) = name?;
    Ok(Json(json!({ "lacking": ask(&api, move |cluster| cluster.release(&name)).await? })))
}

async fn place(api: Shared, body: Body) -> Reply<impl IntoResponse> {
    let table = read_json(body).await?;
    Ok((StatusCode::CREATED, Json(ask(&api, move |cluster| cluster.place(&table)).await?)))
}

async fn remove_node(api: Shared, name: Name) -> Reply<StatusCode> {
    let Path(name) = name?;
    ask(&api, move |cluster| cluster.remove_node(&name)).await.map(|()| StatusCode::NO_CONTENT)
}

/// The value of the `forebay-lacking` header: JSON, with every character outside printable ASCII
/// escaped.
fn header(lacking: &[Lack]) -> String {
    let json = json!(lacking[..lacking.len().min(LACKS_SHOWN)]).to_string();
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ b' '..=b'~') => char::from(byte).into(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(escape).collect()
}

/// Streams a merged export. `name` is a hold's name if `is_hold`, and otherwise a stream's.
async fn export(
    api: Shared,
    Extension(connection): Extension<Connection>,
    name: Name,
    terms: Result<Query<Terms>, QueryRejection>,
    is_hold: bool,
) -> Reply<Response> {
    let (Path(name), Query(terms)) = (name?, terms?);
    let slot = data::take_slot(&api.exports, connection)?;
    let (mut selection, follows) = terms.select(&name)?;
    if is_hold && std::mem::replace(&mut selection.hold, selection.stream.take()).is_some() {
        return Err(Problem::bad("the path names the hold; leave `hold` out"));
    }
    let mut merge = ask(&api, move |cluster| cluster.export(selection, follows)).await?;
    let head = data::head(&name, merge.format(), !follows && merge.is_unfinished())
        .header("forebay-lacking-count", merge.lacking().len())
        .header("forebay-lacking", header(merge.lacking()));
    // If a node drops out after the headers were sent, the connection is broken, as it is for a late
    // gap.
    let export = Export::start(move |console| {
        let (known, exported) = (merge.lacking().len(), merge.run(console)?);
        merge.lacking().get(known).map_or(Ok(exported), |lack| Err(Failure::new(lack)))
    });
    Ok(export.doing("cannot start the export")?.respond(head, HEAD_DELAY_MAX, None, slot).await)
}
