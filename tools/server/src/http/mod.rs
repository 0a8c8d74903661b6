//! The HTTP front end: listens, handles TLS and serves each connection. It runs on ordinary threads,
//! never on the engine's reactors.

mod access;
mod cluster;
mod data;
mod metrics;
mod peer;
mod problem;
mod routes;

use std::{
    net::{SocketAddr, TcpListener},
    os::fd::{AsFd, OwnedFd},
    sync::Arc,
    time::Duration,
};

use axum::{Extension, Router};
use forebay_cluster::Cluster;
use forebay_config::Http;
use forebay_service::{Doing, Result, Service, spawn};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use rustix::net::{
    Shutdown, shutdown,
    sockopt::{set_socket_keepalive, set_tcp_user_timeout},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tower::Layer;

use crate::agent::Agent;

/// The most connections that are served at once. Further ones wait in the kernel's accept queue.
const CONNECTIONS_MAX: usize = 512;
/// How long to wait for a TLS handshake, a request's headers, or the next request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// A client that takes nothing for this long is cut off.
const SEND_TIMEOUT: Duration = Duration::from_secs(60);
/// The request line and the headers, with the empty line that ends them.
const HEAD_BYTES_MAX: usize = 256 << 10;

/// The socket that a request came on.
#[derive(Clone)]
struct Connection(Arc<OwnedFd>);

impl Connection {
    /// Lifts the send timeout, for a client that may read nothing for a long time. Keepalives still
    /// detect a client that has died.
    fn lift_send_timeout(&self) {
        let _ = set_tcp_user_timeout(&self.0, 0).and_then(|()| set_socket_keepalive(&self.0, true));
    }

    /// Ends the connection in the middle of its response.
    fn cut_off(&self) {
        let _ = shutdown(&self.0, Shutdown::Both);
    }
}

/// Starts the HTTP server's thread, and returns the address that it has bound.
pub fn start(
    service: &Arc<Service>,
    config: &Http,
    cluster: Option<Arc<Cluster>>,
    agent: Option<Arc<Agent>>,
) -> Result<SocketAddr> {
    let tls = config.tls.as_ref().map(forebay_cluster::tls::server).transpose()?;
    let tls = tls.map(|tls| TlsAcceptor::from(Arc::new(tls)));
    let listener = TcpListener::bind(config.listen).and_then(|listener| {
        listener.set_nonblocking(true)?;
        rustix::net::listen(&listener, 4096)?;
        Ok((listener.local_addr()?, listener))
    });
    let (address, listener) =
        listener.doing(format_args!("cannot listen for HTTP on {}", config.listen))?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .thread_name("forebay-request")
        .build();
    let runtime = runtime.doing("cannot start the HTTP server")?;
    let listener = runtime
        .block_on(async { tokio::net::TcpListener::from_std(listener) })
        .doing("cannot start the HTTP server")?;
    tracing::info!("serving {}://{address}/", if tls.is_some() { "https" } else { "http" });
    let peers = agent.clone().map(|agent| peer::router(service.clone(), agent, config));
    let router =
        routes::router(service.clone(), config, cluster, agent).merge(peers.unwrap_or_default());
    spawn("http", move || runtime.block_on(accept(listener, router, tls))).map(|()| address)
}

async fn accept(listener: tokio::net::TcpListener, router: Router, tls: Option<TlsAcceptor>) {
    let permits = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let taken = listener.accept().await;
        let (copy, socket) = match taken
            .and_then(|(socket, _)| Ok((socket.as_fd().try_clone_to_owned()?, socket)))
        {
            Ok(taken) => taken,
            Err(cause) => {
                tracing::warn!("an HTTP connection could not be taken: {cause}");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = socket.set_nodelay(true);
        let _ = set_tcp_user_timeout(&socket, SEND_TIMEOUT.as_millis() as u32);
        let (router, tls) = ((router.clone(), Connection(copy.into())), tls.clone());
        tokio::spawn(async move {
            let _permit = permit;
            match tls {
                None => serve(socket, router).await,
                Some(tls) => {
                    if let Ok(Ok(socket)) = timeout(HEAD_TIMEOUT, tls.accept(socket)).await {
                        serve(socket, router).await;
                    }
                }
            }
        });
    }
}

/// Serves one connection. Its errors are not logged, since the client sees them.
async fn serve(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    (router, connection): (Router, Connection),
) {
    let service = TowerToHyperService::new(Extension(connection).layer(router));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
    // The buffer's size alone is no exact limit, since one read can go beyond it.
    builder.max_buf_size(HEAD_BYTES_MAX).max_header_size(HEAD_BYTES_MAX);
    let _ = builder.serve_connection(TokioIo::new(socket), service).await;
}
