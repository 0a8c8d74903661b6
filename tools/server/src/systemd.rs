//! Tells systemd that the server is ready, and that its reactor still answers.

use std::{
    env, io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    thread,
    time::Duration,
};

use forebay_service::Service;

/// Sends a state such as `READY=1` to systemd. Does nothing unless systemd started this process.
pub fn notify(state: &str) {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let address = match name.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&name)?,
        };
        UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(cause) = send() {
        tracing::warn!("systemd cannot be told {state}: {cause}");
    }
}

/// Pings systemd's watchdog for as long as the pool answers. Returns at once if there is no watchdog.
pub fn feed_watchdog(service: &Service) {
    let Some(micros) = env::var("WATCHDOG_USEC").ok().and_then(|text| text.parse().ok()) else {
        return;
    };
    while service.profiles().is_ok() {
        notify("WATCHDOG=1");
        thread::sleep(Duration::from_micros(micros) / 3);
    }
}
