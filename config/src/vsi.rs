//! The `[vsi]` table: who may record scans of which stream, and where they may be copied to.

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

use crate::{
    http, stream,
    table::{self, Mistake, Table},
};

#[derive(Clone, Debug, PartialEq)]
pub struct Vsi {
    pub listen: SocketAddr,
    /// Never empty. An IPv4 address is in its own form, not mapped into IPv6.
    pub allow: Vec<IpAddr>,
    pub stream: String,
    /// That stream's `vtp`.
    pub vtp: Option<bool>,
    /// The only place where `disk2file` writes. Without one it is refused.
    pub directory: Option<PathBuf>,
}

impl Vsi {
    pub(crate) fn read(top: &Table<'_>, folder: &Path) -> Result<Option<Self>, Mistake> {
        let Some(vsi) = top.table("vsi", &["listen", "allow", "stream", "directory"])? else {
            return Ok(None);
        };
        let listen = vsi
            .parsed("listen", |text| http::address(text, 2620))?
            .ok_or_else(|| vsi.lacks("listen", "add listen = \"127.0.0.1:2620\""))?;
        let allow = vsi
            .list("allow", |item| client(table::string(item)?))?
            .filter(|clients| !clients.is_empty())
            .ok_or_else(|| vsi.lacks("allow", "list the clients, as in allow = [\"127.0.0.1\"]"))?;
        let name = vsi
            .value("stream", table::string)?
            .ok_or_else(|| vsi.lacks("stream", "name the [[stream]] that scans are held on"))?;
        let stream = listening_stream(top, name)?.ok_or_else(|| {
            vsi.wrong("stream", format_args!("no [[stream]] named {name:?} has `listen`; add one"))
        })?;
        let directory = vsi.value("directory", table::string)?.map(|path| folder.join(path));
        let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
        if directory.as_deref().map(real) == Some(real(folder)) {
            let why = "disk2file could replace the config there; give it a folder of its own";
            return Err(vsi.wrong("directory", why));
        }
        let vtp = stream.value("vtp", table::boolean)?;
        Ok(Some(Self { listen, allow, stream: name.into(), vtp, directory }))
    }
}

fn client(text: &str) -> Result<IpAddr, String> {
    let address = text.trim().parse::<IpAddr>().ok().map(|address| address.to_canonical());
    address.filter(|address| !address.is_unspecified()).ok_or_else(|| {
        format!("{text:?} is not one machine's IP address; list each client by its own")
    })
}

fn listening_stream<'a>(top: &Table<'a>, name: &str) -> Result<Option<Table<'a>>, Mistake> {
    for stream in top.tables("stream", stream::KEYS)? {
        if stream.value("name", table::string)? == Some(name)
            && stream.value("listen", table::string)?.is_some()
        {
            return Ok(Some(stream));
        }
    }
    Ok(None)
}
