//! The grammar of VSI-S: `keyword = a : b ;` or `keyword ? a ;`, and `!keyword= code : c : d ;` in reply.

use std::fmt::{self, Display};

use forebay_engine::ErrorKind;
use forebay_service::{Failure, Result};

const KEYWORD_BYTES_MAX: usize = 32;
/// The Field System keeps 511 bytes of a reply.
const FIELD_CHARS_MAX: usize = 300;

/// The return codes of VSI-S.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Done = 0,
    Started = 1,
    /// Other recorders implement this, but Forebay does not.
    Unsupported = 2,
    Syntax = 3,
    Failed = 4,
    Busy = 5,
    Conflict = 6,
    NoSuchKeyword = 7,
    Parameter = 8,
}

#[derive(Debug)]
pub struct Reply {
    pub code: Code,
    pub fields: Vec<String>,
}

/// A keyword's result. `Ok` and `Err` replies are sent in the same way; `Err` lets a handler return
/// early with `?`.
pub type Outcome<T = Reply> = Result<T, Reply>;

/// A reply of success with these fields.
macro_rules! done {
    ($($field:expr),* $(,)?) => {
        $crate::vsi::syntax::Reply {
            code: $crate::vsi::syntax::Code::Done,
            fields: vec![$($field.to_string()),*],
        }
    };
}

/// A reply with this code, and a formatted reason.
macro_rules! refusal {
    ($code:ident, $($why:tt)+) => {
        $crate::vsi::syntax::Reply {
            code: $crate::vsi::syntax::Code::$code,
            fields: vec![format!($($why)+)],
        }
    };
}

pub(super) use {done, refusal};

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Self {
        match failure.kind() {
            Some(ErrorKind::Invalid) => refusal!(Parameter, "{failure}"),
            Some(ErrorKind::Refused | ErrorKind::NotFound) => refusal!(Conflict, "{failure}"),
            Some(ErrorKind::Busy) => refusal!(Busy, "{failure}"),
            _ => refusal!(Failed, "{failure}"),
        }
    }
}

impl From<forebay_engine::Error> for Reply {
    fn from(error: forebay_engine::Error) -> Self {
        Failure::from(error).into()
    }
}

/// Writes the part of a reply after the keyword. VSI-S cannot escape `:` or `;`, so those are replaced
/// within fields.
impl Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, " {}", self.code as u8)?;
        for field in &self.fields {
            let field = field.replace(": ", ", ").replace(':', ".").replace(';', ",");
            let printed = field.chars().filter(|c| !c.is_control()).take(FIELD_CHARS_MAX);
            write!(f, " : {}", printed.collect::<String>())?;
        }
        f.write_str(" ;")
    }
}

/// A reply field for the value, or `?` if the value is unknown.
pub fn known(value: Option<impl Display>) -> String {
    value.map_or("?".into(), |value| value.to_string())
}

/// One parsed command or query.
pub struct Statement<'a> {
    /// The keyword, in lower case.
    pub keyword: String,
    pub is_query: bool,
    pub fields: Vec<&'a str>,
}

impl<'a> Statement<'a> {
    fn parse(bytes: &'a [u8]) -> Outcome<Self> {
        let text = str::from_utf8(bytes)
            .ok()
            .filter(|text| !text.chars().any(|c| c.is_control() && c != '\t'))
            .ok_or_else(|| refusal!(Syntax, "this is not text"))?;
        let at = text
            .find(['=', '?'])
            .ok_or_else(|| refusal!(Syntax, "this is neither a command nor a query"))?;
        let keyword = text[..at].trim().to_ascii_lowercase();
        if !(1..=KEYWORD_BYTES_MAX).contains(&keyword.len())
            || !keyword.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        {
            return Err(refusal!(Syntax, "a statement starts with a keyword"));
        }
        let fields = text[at + 1..].split(':').map(str::trim).collect();
        Ok(Self { keyword, is_query: text[at..].starts_with('?'), fields })
    }

    /// The field at this position, or an empty string if the statement has fewer fields.
    pub fn field(&self, at: usize) -> &'a str {
        self.fields.get(at).copied().unwrap_or_default()
    }
}

/// Runs each statement on a line, and returns the replies as one line with the same line ending. A
/// blank line gets no reply.
pub fn answer(line: &[u8], mut run: impl FnMut(&Statement<'_>) -> Outcome) -> String {
    let statements = line.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
    let mut replies = String::new();
    for bytes in statements.filter(|bytes| !bytes.is_empty()) {
        replies += &match Statement::parse(bytes) {
            Ok(statement) => {
                let (Ok(reply) | Err(reply)) = run(&statement);
                let mark = if statement.is_query { '?' } else { '=' };
                format!("!{}{mark}{reply}", statement.keyword)
            }
            Err(reply) => format!("!syntax={reply}"),
        };
    }
    if !replies.is_empty() {
        replies += if line.ends_with(b"\r\n") { "\r\n" } else { "\n" };
    }
    replies
}
