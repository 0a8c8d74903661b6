//! The error type of every crate under `tools/`, and the exit status that goes with it.

use std::fmt::{self, Display};

use forebay_engine::ErrorKind;
use serde::{Deserialize, Deserializer, Serialize};

pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// The command's exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    /// Done, but part of the selection is lost or expired.
    Partial = 3,
}

/// Why a request failed: a sentence for the user, and enough for each front end to pick its own
/// exit status, HTTP status or VSI-S code.
#[derive(Debug, Serialize, Deserialize)]
pub struct Failure {
    #[serde(deserialize_with = "exit_or_failed")]
    exit: Exit,
    #[serde(default, deserialize_with = "if_known")]
    kind: Option<ErrorKind>,
    message: String,
    /// Only HTTP has a status for this, so it does not cross the socket.
    #[serde(skip)]
    is_too_large: bool,
}

/// Reads a value that a later release may have added variants to, so that its message is still shown.
fn if_known<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    Ok(T::deserialize(serde_json::Value::deserialize(from)?).ok())
}

fn exit_or_failed<'de, D: Deserializer<'de>>(from: D) -> Result<Exit, D::Error> {
    Ok(if_known(from)?.unwrap_or(Exit::Failed))
}

impl Failure {
    /// A sound request that could not be carried out.
    pub fn new(message: impl Display) -> Self {
        Self { exit: Exit::Failed, kind: None, message: message.to_string(), is_too_large: false }
    }

    /// A mistake in the request or the config.
    pub fn usage(message: impl Display) -> Self {
        Self { exit: Exit::Usage, ..Self::new(message) }
    }

    /// A request that conflicts with the present state, such as a name that is taken.
    pub fn refused(message: impl Display) -> Self {
        Self { kind: Some(ErrorKind::Refused), ..Self::new(message) }
    }

    /// A request that names a stream, hold, dump or node that does not exist.
    pub fn not_found(message: impl Display) -> Self {
        Self { kind: Some(ErrorKind::NotFound), ..Self::usage(message) }
    }

    /// The engine's refusal of an element that is larger than a chunk.
    pub fn too_large(error: forebay_engine::Error) -> Self {
        Self { is_too_large: true, ..error.into() }
    }

    /// Adds a second sentence to the message.
    pub fn and(self, more: impl Display) -> Self {
        Self { message: format!("{}. {more}", self.message), ..self }
    }

    pub fn exit(&self) -> Exit {
        self.exit
    }

    /// The engine's kind of error, for failures that have one.
    pub fn kind(&self) -> Option<ErrorKind> {
        self.kind
    }

    pub fn is_too_large(&self) -> bool {
        self.is_too_large
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<forebay_engine::Error> for Failure {
    fn from(error: forebay_engine::Error) -> Self {
        let is_usage = matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NotFound);
        Self {
            kind: Some(error.kind()),
            ..if is_usage { Self::usage(error) } else { Self::new(error) }
        }
    }
}

/// Turns any error into a [`Failure`] that says what was being done: `cannot read x: CAUSE`.
pub trait Doing<T> {
    fn doing(self, what: impl Display) -> Result<T>;
}

impl<T, E: Display> Doing<T> for Result<T, E> {
    fn doing(self, what: impl Display) -> Result<T> {
        self.map_err(|cause| Failure::new(format_args!("{what}: {cause}")))
    }
}
