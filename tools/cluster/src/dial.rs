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

const PATIENCE: Duration = Duration::from_secs(3);

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

#[derive(Clone)]
pub struct Dialer {
    config: Arc<forebay_config::Cluster>,
    protocol: &'static str,
    /// The machine's authorities take milliseconds to read, which a trigger with no TLS need not wait for.
    tls: Arc<OnceLock<TlsConnector>>,
}

impl Dialer {
    /// `protocol` is what TLS is to agree on. Files that the config names are checked now.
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

    /// A certificate that is not accepted is `InvalidData`.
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
        let silence = || io::Error::new(io::ErrorKind::TimedOut, silence(PATIENCE));
        timeout(PATIENCE, connect).await.map_err(|_| silence())?.map(TokioIo::new)
    }
}

pub fn silence(patience: Duration) -> String {
    format!("no answer within {patience:?}")
}

/// The innermost cause, which is the one that means something to a user.
pub fn cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), cause)
}

/// Runs futures on the threads that wait for them.
pub struct Waiter(Option<Runtime>);

impl Waiter {
    pub fn new() -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build();
        runtime.map(Some).map(Self).doing("cannot set up networking")
    }

    pub fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.0.as_ref().expect("it is taken only at the end").block_on(future)
    }

    /// Runs them side by side.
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

/// A name that is still being looked up is not waited for.
impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
