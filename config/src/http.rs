//! The `[http]` table.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
};

use crate::table::{self, Mistake, Table};

const PORT: u16 = 7340;
const TOKEN_BYTES_MIN: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub struct Http {
    pub listen: SocketAddr,
    /// With none of either kind, anyone who can connect has control.
    pub read_tokens: Vec<String>,
    pub control_tokens: Vec<String>,
    /// The certificate chain and its key.
    pub tls: Option<[PathBuf; 2]>,
}

impl Http {
    /// The cluster's token gives control wherever a token is needed.
    pub(crate) fn read(
        top: &Table<'_>,
        folder: &Path,
        cluster_token: Option<&String>,
    ) -> Result<Option<Self>, Mistake> {
        let keys = ["listen", "read_tokens", "control_tokens", "tls_certificate", "tls_key"];
        let Some(table) = top.table("http", &keys)? else { return Ok(None) };
        let listen = table.parsed("listen", |text| address(text, PORT))?;
        let listen = listen.unwrap_or((Ipv4Addr::LOCALHOST, PORT).into());
        let tokens = |key| {
            table
                .list(key, |value| table::string(value).and_then(token))
                .map(Option::unwrap_or_default)
        };
        let (read_tokens, control_tokens) = (tokens("read_tokens")?, tokens("control_tokens")?);
        let mut http = Self { listen, read_tokens, control_tokens, tls: identity(&table, folder)? };
        if http.has_tokens() || !listen.ip().is_loopback() {
            http.control_tokens.extend(cluster_token.cloned());
        }
        if !listen.ip().is_loopback() && !http.has_tokens() {
            return Err(table.wrong(
                "listen",
                format!("{listen} is not loopback, so it needs `read_tokens` or `control_tokens`, or a `token` in [cluster]"),
            ));
        }
        Ok(Some(http))
    }

    pub fn has_tokens(&self) -> bool {
        !self.read_tokens.is_empty() || !self.control_tokens.is_empty()
    }
}

/// A certificate chain and its key.
pub(crate) fn identity(table: &Table<'_>, folder: &Path) -> Result<Option<[PathBuf; 2]>, Mistake> {
    let path = |key| Ok(table.value(key, table::string)?.map(|path| folder.join(path)));
    match (path("tls_certificate")?, path("tls_key")?) {
        (Some(certificate), Some(key)) => Ok(Some([certificate, key])),
        (Some(_), None) => Err(table.lacks("tls_key", "TLS needs the certificate's key too")),
        (None, Some(_)) => {
            Err(table.lacks("tls_certificate", "TLS needs the key's certificate too"))
        }
        (None, None) => Ok(None),
    }
}

/// Where a server listens. `port` is for the advice.
pub(crate) fn address(text: &str, port: u16) -> Result<SocketAddr, String> {
    let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
    address.map_err(|_| {
        format!(
            "{text:?} is not ADDRESS:PORT; write it as \"127.0.0.1:{port}\" or \"[::1]:{port}\""
        )
    })
}

pub(crate) fn token(text: &str) -> Result<String, String> {
    match text.len() >= TOKEN_BYTES_MIN && text.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(text.into()),
        false => Err(format!(
            "a token is at least {TOKEN_BYTES_MIN} letters, digits or signs; make one with `openssl rand -hex 16`"
        )),
    }
}
