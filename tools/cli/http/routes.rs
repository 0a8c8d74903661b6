//! The routes of `openapi.json`, and the page.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::{Path, State, rejection::PathRejection},
    http::{StatusCode, header},
    middleware,
    response::IntoResponse,
    routing::{MethodRouter, get, post},
};
use forebay_config::Http;
use forebay_engine::{Format, HoldStatus, StreamOptions};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use tokio::{sync::Semaphore, task::spawn_blocking, time::timeout};

use super::{
    access, data, metrics,
    problem::{Answer, Problem},
};
use crate::{
    agent::Agent,
    cluster::Cluster,
    dump::{Dump, Dumps},
    request::HoldRequest,
    server::Server,
    trigger,
};

const JSON_BYTES_MAX: usize = 1 << 20;
const ELEMENT_BYTES_MAX: usize = 4 << 20;
const BODY_PATIENCE: Duration = Duration::from_secs(30);
const POLICY: &str = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";

pub struct Api {
    pub server: Arc<Server>,
    pub exports: Arc<Semaphore>,
    pub cluster: Option<Arc<Cluster>>,
    agent: Option<Arc<Agent>>,
}

pub type Shared = State<Arc<Api>>;
pub type Name = Result<Path<String>, PathRejection>;

pub fn router(
    server: Arc<Server>,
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
        .route("/v1/status", view(|server| Ok(server.pool.status()?)))
        .route("/v1/plan", view(|server| Ok(server.pool.plan(&server.config().pool)?)))
        .route("/v1/profiles", view(|server| Ok(server.pool.profiles()?)))
        .route("/v1/streams", view(|server| Ok(server.pool.status()?.streams)))
        .route("/v1/streams/{name}", get(stream).delete(remove_stream))
        .route("/v1/streams/{name}/elements", post(append))
        .route("/v1/streams/{name}/data", get(data::export))
        .route("/v1/holds", view(|server| Ok(server.pool.status()?.holds)).post(hold))
        .route("/v1/holds/{name}", get(held).delete(release))
        .route(
            "/v1/dumps",
            view(|server| {
                Ok(Dumps::of(&server.config()).map(|dumps| dumps.all()).unwrap_or_default())
            }),
        )
        .route("/v1/dumps/{name}", get(dumped).put(dump))
        .route("/metrics", get(metrics))
        .route("/page/rings", view(|server| Ok(server.pool.pictures()?)))
        .route("/page/clustered", view(|server| Ok(server.config().cluster.is_some())))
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
            server,
            cluster,
            agent,
            exports: Arc::new(Semaphore::new(data::EXPORTS_MAX)),
        }))
}

/// The engine's calls wait, so they have threads of their own.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Answer<T> + Send + 'static,
) -> Answer<T> {
    spawn_blocking(work).await.expect("a panic ends the process")
}

pub async fn ask<T: Send + 'static>(
    api: &Api,
    work: impl FnOnce(&Server) -> Answer<T> + Send + 'static,
) -> Answer<T> {
    let server = api.server.clone();
    blocking(move || work(&server)).await
}

fn view<T: Serialize + Send + 'static>(look: fn(&Server) -> Answer<T>) -> MethodRouter<Arc<Api>> {
    get(async move |api: Shared| ask(&api, look).await.map(Json))
}

async fn read(body: Body, bytes_max: usize) -> Answer<Bytes> {
    match timeout(BODY_PATIENCE, axum::body::to_bytes(body, bytes_max)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(_)) => Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("the body is cut short, or over the limit of {bytes_max} bytes"),
        )),
        Err(_) => Err(Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            format_args!("the body took over {BODY_PATIENCE:?} to come"),
        )),
    }
}

/// No body is `null`.
pub async fn read_json<T: DeserializeOwned>(body: Body) -> Answer<T> {
    let json = read(body, JSON_BYTES_MAX).await?;
    serde_json::from_slice(if json.is_empty() { b"null" } else { &json })
        .map_err(|cause| Problem::bad(format_args!("the body is not as it should be: {cause}")))
}

async fn stream(api: Shared, name: Name) -> Answer<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |server| {
        server.pool.stream(&name)?.map(Json).ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format_args!("there is no stream named {name:?}"))
        })
    })
    .await
}

async fn remove_stream(api: Shared, name: Name) -> Answer<StatusCode> {
    let Path(name) = name?;
    ask(&api, move |server| {
        Ok(server.pool.remove_stream(&name).map(|()| StatusCode::NO_CONTENT)?)
    })
    .await
}

/// An element that is too large for the journal has a chunk of its own, and its offset is not known.
async fn append(api: Shared, name: Name, body: Body) -> Answer<impl IntoResponse> {
    let (Path(name), bytes) = (name?, read(body, ELEMENT_BYTES_MAX).await?);
    ask(&api, move |server| {
        let options = server
            .config()
            .stream(&name)
            .cloned()
            .unwrap_or_else(|| StreamOptions::new(&name, Format::Raw));
        let offset = if options.format != Format::Raw {
            return Err(Problem::bad(format_args!(
                "the config says that {name} is {}, not raw",
                options.format
            )));
        } else if bytes.len() <= server.pool.append_bytes_max() {
            Some(server.pool.append(&name, &bytes)?)
        } else {
            // A stream has one writer at a time.
            static WRITING: Mutex<()> = Mutex::new(());
            let _turn = WRITING.lock().unwrap_or_else(PoisonError::into_inner);
            let mut writer = server.pool.writer(&options)?;
            writer.append(&bytes).map_err(|error| match error.kind() {
                forebay_engine::ErrorKind::Invalid => {
                    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, error)
                }
                _ => error.into(),
            })?;
            writer.finish().map(|_| None)?
        };
        Ok(Json(json!({ "bytes": bytes.len(), "offset": offset })))
    })
    .await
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

async fn hold(api: Shared, body: Body) -> Answer<impl IntoResponse> {
    let request: HoldRequest = read_json(body).await?;
    ask(&api, move |server| {
        let config = server.config();
        let trigger = request.trigger(&config)?;
        let (holds, dump) = match request.dump {
            true => Dumps::of(&config)?
                .trigger(&server.pool, &trigger)
                .map(|(holds, dump)| (holds, Some(dump)))?,
            false => (trigger.make(&server.pool)?, None),
        };
        Ok((StatusCode::CREATED, Held::new(trigger.name, holds, dump)))
    })
    .await
}

async fn held(api: Shared, name: Name) -> Answer<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |server| {
        let (holds, dumps) = (trigger::parts(&server.pool, &name)?, Dumps::of(&server.config()));
        let dump = dumps.ok().and_then(|dumps| dumps.get(&name));
        Ok(Held::new(name, holds, dump))
    })
    .await
}

async fn release(api: Shared, name: Name) -> Answer<StatusCode> {
    let Path(name) = name?;
    ask(&api, move |server| {
        Ok(trigger::release(&server.pool, &name).map(|()| StatusCode::NO_CONTENT)?)
    })
    .await
}

async fn dump(api: Shared, name: Name) -> Answer<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |server| Ok(Json(Dumps::of(&server.config())?.request(&server.pool, &name)?)))
        .await
}

async fn dumped(api: Shared, name: Name) -> Answer<impl IntoResponse> {
    let Path(name) = name?;
    ask(&api, move |server| {
        let found = Dumps::of(&server.config())?.get(&name);
        found.map(Json).ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format_args!("there is no dump named {name:?}"))
        })
    })
    .await
}

async fn metrics(api: Shared) -> Answer<impl IntoResponse> {
    let is_registered = api.agent.as_ref().map(|agent| agent.is_registered());
    let text =
        ask(&api, move |server| Ok(metrics::text(&server.pool.status()?, is_registered))).await?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
