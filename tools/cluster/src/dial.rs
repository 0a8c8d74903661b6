//! Opens connections to etcd and to nodes.

use std::{
    error::Error,
    io,
    sync::{Arc, OnceLock},
    time::Duration,
};

use forebay_config::Url;
use forebay_service::{Doing, Result};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    runtime::{Builder, Runtime},
    time::timeout,
};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};

use crate::tls;

const TIMEOUT: Duration = Duration::from_secs(3);

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

#[derive(Clone)]
pub struct Dialer {
    config: Arc<forebay_config::Cluster>,
    protocol: &'static str,
    /// Built on first use. Reading the machine's root certificates takes milliseconds, which a trigger
    /// without TLS should not pay.
    tls: Arc<OnceLock<TlsConnector>>,
}

impl Dialer {
    /// Makes a dialer, and checks the TLS files that the config names. `protocol` is the ALPN name to
    /// offer.
    pub fn new(config: &Arc<forebay_config::Cluster>, protocol: &'static str) -> Result<Self> {
        let dialer = Self { config: config.clone(), protocol, tls: Arc::default() };
        if config.tls_ca.is_some() || config.tls.is_some() {
            dialer.connector()?;
        }
        Ok(dialer)
    }

    fn connector(&self) -> Result<&TlsConnector> {
        if let Some(connector) = self.tls.get() {
            return Ok(connector);
        }
        let mut config = tls::client(self.config.tls_ca.as_deref(), self.config.tls.as_ref())?;
        config.alpn_protocols = vec![self.protocol.into()];
        Ok(self.tls.get_or_init(|| Arc::new(config).into()))
    }

    /// Connects to `url`, with TLS if it asks for that. A rejected certificate is an `InvalidData`
    /// error.
    pub async fn dial(&self, url: &Url) -> io::Result<TokioIo<Box<dyn Socket>>> {
        let connect = async {
            let socket = TcpStream::connect((url.host.as_str(), url.port)).await?;
            socket.set_nodelay(true)?;
            if !url.is_tls {
                return Ok(Box::new(socket) as Box<dyn Socket>);
            }
            let name = ServerName::try_from(url.host.clone()).map_err(io::Error::other)?;
            let connector = self.connector().map_err(|why| io::Error::other(why.to_string()))?;
            Ok(Box::new(connector.connect(name, socket).await?) as Box<dyn Socket>)
        };
        let too_slow = || io::Error::new(io::ErrorKind::TimedOut, timed_out(TIMEOUT));
        timeout(TIMEOUT, connect).await.map_err(|_| too_slow())?.map(TokioIo::new)
    }
}

/// The message for a timeout.
pub fn timed_out(time_limit: Duration) -> String {
    format!("no answer within {time_limit:?}")
}

/// The innermost cause, which is the one that means something to a user.
pub fn cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), cause)
}

/// A Tokio runtime with no thread of its own: futures run on whichever thread waits for them.
pub struct BlockingRuntime(Option<Runtime>);

impl BlockingRuntime {
    pub fn new() -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build();
        runtime.map(Some).map(Self).doing("cannot set up networking")
    }

    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.0.as_ref().expect("it is taken only at the end").block_on(future)
    }

    /// Runs the futures concurrently, and returns their outputs in order.
    pub fn wait_for_all<F>(&self, futures: impl IntoIterator<Item = F>) -> Vec<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.wait(async {
            let mut outputs = Vec::new();
            for task in futures.into_iter().map(tokio::spawn).collect::<Vec<_>>() {
                outputs.push(task.await.expect("a panic ends the process"));
            }
            outputs
        })
    }
}

/// Shuts the runtime down without waiting for DNS lookups that are still running.
impl Drop for BlockingRuntime {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
