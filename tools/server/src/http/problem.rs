//! How a request fails: a status, and the same sentence that the command would print.

use std::fmt::Display;

use axum::{
    Json,
    extract::rejection::{PathRejection, QueryRejection},
    http::StatusCode,
    response::{IntoResponse, Response},
};
use forebay_engine::ErrorKind;
use forebay_service::{Exit, Failure, Result};

pub type Reply<T> = Result<T, Problem>;

pub struct Problem(StatusCode, String);

impl Problem {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self(status, message.to_string())
    }

    pub fn bad(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let status = match failure.kind() {
            _ if failure.is_too_large() => StatusCode::PAYLOAD_TOO_LARGE,
            Some(ErrorKind::NotFound) => StatusCode::NOT_FOUND,
            Some(ErrorKind::Refused | ErrorKind::Busy) => StatusCode::CONFLICT,
            _ if failure.exit() == Exit::Usage => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, failure)
    }
}

impl From<forebay_engine::Error> for Problem {
    fn from(error: forebay_engine::Error) -> Self {
        Failure::from(error).into()
    }
}

impl From<PathRejection> for Problem {
    fn from(rejection: PathRejection) -> Self {
        Self::bad(rejection.body_text())
    }
}

impl From<QueryRejection> for Problem {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad(rejection.body_text())
    }
}
