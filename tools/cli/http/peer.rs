//! What one node asks of another. These routes are not for users, and their arguments are JSON in the body.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    body::Body,
    extract::{Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, get, on},
};
use forebay_config::Http;
use forebay_engine::{ErrorKind, Pool, Selection};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::Semaphore;

use super::{
    Connection, access, data,
    problem::{Answer, Problem},
    routes::{blocking, read_json},
};
use crate::{
    agent::Agent,
    cluster::{POOL_HEADER, merge::Found, order::Order},
    export::export_timed,
    failure::{Doing, Result},
    server::Server,
    trigger,
};

/// An export of a hold takes one for each of its streams.
const FEEDS_MAX: usize = 256;

struct Node {
    server: Arc<Server>,
    agent: Arc<Agent>,
    feeds: Arc<Semaphore>,
}

pub fn router(server: Arc<Server>, agent: Arc<Agent>, config: &Http) -> Router {
    // On loopback, other routes may need no token at all.
    let mut config = config.clone();
    config
        .control_tokens
        .extend(server.config().cluster.as_ref().and_then(|all| all.token.clone()));
    let node = Arc::new(Node { server, agent, feeds: Arc::new(Semaphore::new(FEEDS_MAX)) });
    let (reads, writes) = (MethodFilter::GET, MethodFilter::POST);
    Router::new()
        .route("/peer/card", call(reads, |node, ()| node.agent.card(&node.server.pool.status()?)))
        .route(
            "/peer/status",
            call(reads, |node, ()| {
                let status = node.server.pool.status()?;
                Ok((node.agent.card(&status)?, status))
            }),
        )
        .route("/peer/find", call(reads, |node, selection| find(&node.server.pool, selection)))
        .route("/peer/data", get(feed))
        .route(
            "/peer/hold",
            call(writes, |node, (name, order, is_in_etcd): (String, serde_json::Value, bool)| {
                node.agent.hold_directly(Order::parse(&name, order)?, is_in_etcd)
            }),
        )
        .route(
            "/peer/release",
            call(writes, |node, name: String| match trigger::release(&node.server.pool, &name) {
                Err(failure) if failure.kind == Some(ErrorKind::NotFound) => Ok(false),
                released => released.map(|()| true),
            }),
        )
        .route("/peer/stream", call(writes, |node, table| node.agent.admit(table)))
        .route_layer(middleware::from_fn_with_state(node.clone(), check_pool))
        .route_layer(middleware::from_fn_with_state(Arc::new(config), access::guard))
        .with_state(node)
}

fn call<Q, A>(method: MethodFilter, work: fn(&Node, Q) -> Result<A>) -> MethodRouter<Arc<Node>>
where
    Q: DeserializeOwned + Send + 'static,
    A: Serialize + Send + 'static,
{
    on(method, async move |State(node): State<Arc<Node>>, body: Body| {
        let argument = read_json(body).await?;
        blocking(move || Ok(Json(work(&node, argument)?))).await
    })
}

async fn check_pool(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    match request.headers().get(POOL_HEADER).is_some_and(|pool| *pool == node.agent.pool) {
        true => next.run(request).await,
        false => {
            Problem::new(StatusCode::MISDIRECTED_REQUEST, "another node answers at its address")
                .into_response()
        }
    }
}

/// A node that has no such stream or hold finds nothing, which is no failure.
fn find(pool: &Pool, selection: Selection) -> Result<Vec<Result<Found>>> {
    let streams = match &selection.hold {
        Some(name) => trigger::find(pool, name)?.into_iter().map(|hold| hold.stream).collect(),
        None => Vec::from_iter(selection.stream.clone()),
    };
    let mut found = Vec::new();
    for stream in
        streams.into_iter().filter(|own| selection.stream.as_ref().is_none_or(|named| named == own))
    {
        let mut own = selection.clone();
        own.stream = Some(stream.clone());
        match pool.reader(&trigger::resolve(pool, own)?) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            reader => found.push(
                reader
                    .map(|reader| Found {
                        stream,
                        format: reader.format(),
                        bytes_estimate: reader.bytes_estimate(),
                        is_unfinished: reader.is_unfinished(),
                    })
                    .map_err(Into::into),
            ),
        }
    }
    Ok(found)
}

async fn feed(
    State(node): State<Arc<Node>>,
    Extension(connection): Extension<Connection>,
    body: Body,
) -> Answer<Response> {
    let (selection, follows): (Selection, bool) = read_json(body).await?;
    let place = data::take_place(&node.feeds, FEEDS_MAX)?;
    let reader = blocking(move || {
        let (pool, selection) =
            (&node.server.pool, trigger::resolve(&node.server.pool, selection)?);
        Ok(if follows { pool.follow(&selection) } else { pool.reader(&selection) }?)
    });
    let reader = reader.await?;
    // A merge takes nothing from here for as long as other nodes have earlier elements.
    connection.wait_for_ever();
    let export = data::Export::start(move |console| export_timed(reader, follows, console));
    Ok(export
        .doing("cannot start the export")?
        .respond(Response::builder(), Duration::ZERO, None, place)
        .await)
}
