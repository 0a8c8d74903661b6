//! The routes for this server's own pool, which `openapi.json` documents, and the web page.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::{Path, State, rejection::PathRejection},
    http::{StatusCode, header},
    middleware,
    response::IntoResponse,
    routing::{MethodRouter, get, post},
};
use forebay_cluster::Cluster;
use forebay_config::Http;
use forebay_engine::HoldStatus;
use forebay_service::{Dump, DumpDirectory, HoldRequest, Result, Service};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use tokio::{task::spawn_blocking, time::timeout};

use super::{
    access, data, metrics,
    problem::{Problem, Reply},
};
use crate::{agent::Agent, slots::Slots};

const JSON_BYTES_MAX: usize = 1 << 20;
const ELEMENT_BYTES_MAX: usize = 4 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const POLICY: &str = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";

/// The state that every handler shares.
pub struct Api {
    service: Arc<Service>,
    pub exports: Slots,
    pub cluster: Option<Arc<Cluster>>,
    agent: Option<Arc<Agent>>,
}

pub type Shared = State<Arc<Api>>;
pub type Name = Result<Path<String>, PathRejection>;

pub fn router(
    service: Arc<Service>,
    config: &Http,
    cluster: Option<Arc<Cluster>>,
    agent: Option<Arc<Agent>>,
) -> Router {
    let file = |kind: &'static str, text: &'static str| {
        get(move || async move {
            ([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], text)
        })
    };
    Router::new()
        .route("/v1/status", view(|service| Ok(service.status()?)))
        .route("/v1/plan", view(|service| Ok(service.plan(&service.config().pool)?)))
        .route("/v1/profiles", view(|service| Ok(service.profiles()?)))
        .route("/v1/streams", view(|service| Ok(service.status()?.streams)))
        .route("/v1/streams/{name}", get(stream).delete(remove_stream))
        .route("/v1/streams/{name}/elements", post(append))
        .route("/v1/streams/{name}/data", get(data::export))
        .route("/v1/holds", view(|service| Ok(service.status()?.holds)).post(hold))
        .route("/v1/holds/{name}", get(held).delete(release))
        .route(
            "/v1/dumps",
            view(|service| {
                Ok(service.dump_directory().map(|dumps| service.dumps(&dumps)).unwrap_or_default())
            }),
        )
        .route("/v1/dumps/{name}", get(dumped).put(dump))
        .route("/metrics", get(metrics))
        .route("/page/rings", view(|service| Ok(service.ring_pictures()?)))
        .route("/page/clustered", view(|service| Ok(service.config().cluster.is_some())))
        .merge(super::cluster::router())
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "there is no such route; /openapi.json lists them")
        })
        .layer(middleware::from_fn_with_state(Arc::new(config.clone()), access::guard))
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page/live.js", file("text/javascript", include_str!("page/live.js")))
        .route("/page/live.css", file("text/css", include_str!("page/live.css")))
        .route("/openapi.json", file("application/json", include_str!("openapi.json")))
        .with_state(Arc::new(Api {
            service,
            cluster,
            agent,
            exports: Slots::new(data::EXPORTS_MAX),
        }))
}

/// Runs `work` on a blocking thread, since a call to the service or the cluster would stall the
/// runtime.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Reply<T> + Send + 'static,
) -> Reply<T> {
    spawn_blocking(work).await.expect("a panic ends the process")
}

/// Calls the service on a blocking thread.
pub async fn ask<T: Send + 'static>(
    api: &Api,
    work: impl FnOnce(&Service) -> Reply<T> + Send + 'static,
) -> Reply<T> {
    let service = api.service.clone();
    blocking(move || work(&service)).await
}

/// A `GET` route that takes no arguments and answers with JSON.
fn view<T: Serialize + Send + 'static>(look: fn(&Service) -> Reply<T>) -> MethodRouter<Arc<Api>> {
    get(async move |api: Shared| ask(&api, look).await.map(Json))
}

async fn read(body: Body, bytes_max: usize) -> Reply<Bytes> {
    match timeout(BODY_TIMEOUT, axum::body::to_bytes(body, bytes_max)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(_)) => Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("the body is cut short, or over the limit of {bytes_max} bytes"),
        )),
        Err(_) => Err(Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            format_args!("the body took over {BODY_TIMEOUT:?} to come"),
        )),
    }
}

/// Parses a request's body as JSON. An empty body is read as `null`.
pub async fn read_json<T: DeserializeOwned>(body: Body) -> Reply<T> {
    let json = read(body, JSON_BYTES_MAX).await?;
    serde_json::from_slice(if json.is_empty() { b"null" } else { &json })
        .map_err(|cause| Problem::bad(format_args!("the body is not as it should be: {cause}")))
}

async fn stream(api: Shared, name: Name) -> Reply<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |service| {
        service.stream(&name)?.map(Json).ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format_args!("there is no stream named {name:?}"))
        })
    })
    .await
}

async fn remove_stream(api: Shared, name: Name) -> Reply<StatusCode> {
    let Path(name) = name?;
    ask(&api, move |service| Ok(service.remove_stream(&name).map(|()| StatusCode::NO_CONTENT)?))
        .await
}

async fn append(api: Shared, name: Name, body: Body) -> Reply<impl IntoResponse> {
    let (Path(name), element) = (name?, read(body, ELEMENT_BYTES_MAX).await?);
    let appended = ask(&api, move |service| Ok(service.append_element(&name, &element)?)).await?;
    Ok(Json(json!({ "bytes": appended.bytes, "offset": appended.offset })))
}

#[derive(Serialize)]
struct Held {
    name: String,
    bytes: u64,
    holds: Vec<HoldStatus>,
    dump: Option<Dump>,
}

impl Held {
    fn new(name: String, holds: Vec<HoldStatus>, dump: Option<Dump>) -> Json<Self> {
        Json(Self { name, bytes: holds.iter().map(|hold| hold.bytes).sum(), holds, dump })
    }
}

async fn hold(api: Shared, body: Body) -> Reply<impl IntoResponse> {
    let request: HoldRequest = read_json(body).await?;
    ask(&api, move |service| {
        let config = service.config();
        let trigger = request.trigger(&config)?;
        let dump_to = request.wants_dump().then(|| DumpDirectory::of(&config)).transpose()?;
        let (holds, dump) = service.hold(&trigger, dump_to.as_ref())?;
        Ok((StatusCode::CREATED, Held::new(trigger.name().into(), holds, dump)))
    })
    .await
}

async fn held(api: Shared, name: Name) -> Reply<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |service| {
        let (holds, dumps) = (service.holds(&name)?, service.dump_directory());
        let dump = dumps.ok().and_then(|dumps| service.find_dump(&name, &dumps));
        Ok(Held::new(name, holds, dump))
    })
    .await
}

async fn release(api: Shared, name: Name) -> Reply<StatusCode> {
    let Path(name) = name?;
    ask(&api, move |service| Ok(service.release(&name).map(|()| StatusCode::NO_CONTENT)?)).await
}

async fn dump(api: Shared, name: Name) -> Reply<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |service| Ok(Json(service.dump(&name, &service.dump_directory()?)?))).await
}

async fn dumped(api: Shared, name: Name) -> Reply<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |service| {
        let found = service.find_dump(&name, &service.dump_directory()?);
        found.map(Json).ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format_args!("there is no dump named {name:?}"))
        })
    })
    .await
}

async fn metrics(api: Shared) -> Reply<impl IntoResponse> {
    let is_registered = api.agent.as_ref().map(|agent| agent.is_registered());
    let text =
        ask(&api, move |service| Ok(metrics::text(&service.status()?, is_registered))).await?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
