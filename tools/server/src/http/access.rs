//! Access control: bearer tokens, or loopback requests only if the config has no tokens.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use forebay_config::Http;
use sha2::{Digest, Sha256};

use super::problem::{Problem, Reply};

pub async fn guard(State(config): State<Arc<Http>>, request: Request, next: Next) -> Response {
    let mut response = match check(&config, &request) {
        Ok(()) => next.run(request).await,
        Err(problem) => problem.into_response(),
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
        .headers_mut()
        .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

fn check(config: &Http, request: &Request) -> Reply<()> {
    let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    if !config.has_tokens() {
        return check_local(text(header::HOST), text(header::ORIGIN));
    }
    let given = text(header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    let given = given
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| Sha256::digest(token.trim()));
    // Digests are compared, so that the time taken reveals nothing about a token.
    let is_among =
        |tokens: &[String]| tokens.iter().any(|token| Some(Sha256::digest(token)) == given);
    match (is_among(&config.control_tokens), is_among(&config.read_tokens)) {
        (true, _) => Ok(()),
        (_, true) if request.method().is_safe() => Ok(()),
        (_, true) => Err(Problem::new(
            StatusCode::FORBIDDEN,
            "that token may only read; use a control token",
        )),
        _ => Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "this needs a token; send `Authorization: Bearer TOKEN`",
        )),
    }
}

/// Checks the `Host` and `Origin` of a request to a server without tokens. Such a server listens on
/// loopback, but another site's page in a local browser could still send it requests.
fn check_local(host: Option<&str>, origin: Option<&str>) -> Reply<()> {
    let is_local = |host: &str| {
        let name = host
            .rsplit_once(':')
            .filter(|(_, port)| !port.ends_with(']'))
            .map_or(host, |(name, _)| name);
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    let is_own = |origin: &str| origin.split_once("://").map(|(_, own)| own) == host;
    match host.is_none_or(is_local) && origin.is_none_or(is_own) {
        true => Ok(()),
        false => Err(Problem::new(
            StatusCode::FORBIDDEN,
            "with no tokens in the config, only requests for localhost and from its own page are answered",
        )),
    }
}
