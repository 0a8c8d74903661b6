//! Takes typed values out of TOML tables, and remembers where each one was written.

use std::{fmt::Display, path::Path};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::Error;

type Value<'a> = Spanned<DeValue<'a>>;

pub struct Mistake {
    offset: usize,
    message: String,
}

impl Mistake {
    fn new(offset: usize, key: &str, message: impl Display) -> Self {
        Self { offset, message: format!("{}: {message}", key.escape_debug()) }
    }

    /// For text that is in no file.
    pub fn unlocated(self) -> Error {
        Error(self.message)
    }

    pub fn locate(self, path: &Path, text: &str) -> Error {
        let line = 1 + text.bytes().take(self.offset).filter(|&byte| byte == b'\n').count();
        Error(format!("{}:{line}: {}", path.display(), self.message))
    }
}

pub fn parse(text: &str) -> Result<Spanned<DeTable<'_>>, Mistake> {
    DeTable::parse(text).map_err(|error| {
        let offset = text.floor_char_boundary(error.span().map_or(0, |span| span.start));
        let line = text[text[..offset].rfind('\n').map_or(0, |end| end + 1)..]
            .lines()
            .next()
            .unwrap_or("");
        let (key, value) = line
            .split_once('=')
            .map_or((line.trim(), ""), |(key, value)| (key.trim(), value.trim()));
        let advice = if line.contains(['“', '”', '‘', '’']) {
            "; use straight quotes".into()
        } else if line.contains('\u{a0}') {
            "; replace its no-break space with a plain one".into()
        } else if error.message().contains("duplicate") {
            "; remove one, or write [[stream]] for each stream".into()
        } else if !value.is_empty() && !value.starts_with(['"', '\'', '[', '{']) {
            format!(
                "; text goes in quotes, as in {key} = {:?}",
                value.split('#').next().unwrap_or(value).trim()
            )
        } else {
            "; a line is `key = value`, a [table] or a # comment".to_owned()
        };
        let key: String = key.chars().take(60).collect();
        Mistake::new(offset, &key, format_args!("{}{advice}", error.message()))
    })
}

pub struct Table<'a> {
    entries: &'a DeTable<'a>,
    offset: usize,
}

impl<'a> Table<'a> {
    pub fn top(document: &'a Spanned<DeTable<'a>>, keys: &[&str]) -> Result<Self, Mistake> {
        Self::new(document.get_ref(), 0, keys)
    }

    /// A misspelt key is refused, because ignoring it could lose data without a word.
    fn new(entries: &'a DeTable<'a>, offset: usize, keys: &[&str]) -> Result<Self, Mistake> {
        let unknown = entries.keys().filter(|key| !keys.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else {
            return Ok(Self { entries, offset });
        };
        let written = key.get_ref().to_lowercase();
        let likeness = |known: &&&str| (strsim::jaro_winkler(&written, known) * 100.0) as u32;
        let advice = match keys.iter().max_by_key(likeness).filter(|best| likeness(best) >= 80) {
            Some(best) => format!("did you mean `{best}`?"),
            None => format!("the keys here are {}", keys.join(", ")),
        };
        Err(Mistake::new(
            key.span().start,
            key.get_ref(),
            format_args!("there is no such key; {advice}"),
        ))
    }

    pub fn wrong(&self, key: &str, message: impl Display) -> Mistake {
        Mistake::new(
            self.entries.get(key).map_or(self.offset, |value| value.span().start),
            key,
            message,
        )
    }

    pub fn lacks(&self, key: &str, advice: &str) -> Mistake {
        self.wrong(key, format_args!("it is missing; {advice}"))
    }

    pub fn value<T>(
        &self,
        key: &str,
        read: impl Fn(&'a DeValue<'a>) -> Result<T, String>,
    ) -> Result<Option<T>, Mistake> {
        self.entries
            .get(key)
            .map(|value| read(value.get_ref()).map_err(|why| self.wrong(key, why)))
            .transpose()
    }

    /// A string with a grammar of its own. A bare number or date goes to `parse` too, which knows what it lacks.
    pub fn parsed<T, E: Display>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Mistake> {
        self.value(key, |value| {
            let text = match value {
                DeValue::Integer(number) => number.as_str(),
                DeValue::Float(number) => number.as_str(),
                DeValue::Datetime(date) => &date.to_string(),
                other => string(other)?,
            };
            parse(text).map_err(|why| why.to_string())
        })
    }

    pub fn list<T>(
        &self,
        key: &str,
        read: impl Fn(&'a DeValue<'a>) -> Result<T, String>,
    ) -> Result<Option<Vec<T>>, Mistake> {
        let items = self.value(key, |value| {
            value.as_array().ok_or_else(|| unexpected(value, "a list in [brackets]"))
        })?;
        let item = |item: &'a Value<'a>| {
            read(item.get_ref()).map_err(|why| Mistake::new(item.span().start, key, why))
        };
        items.map(|items| items.iter().map(item).collect()).transpose()
    }

    pub fn table(&self, key: &str, keys: &[&str]) -> Result<Option<Self>, Mistake> {
        self.entries
            .get(key)
            .map(|value| Self::of(value, key, keys, &format!("a table; write [{key}]")))
            .transpose()
    }

    pub fn tables(&self, key: &str, keys: &[&str]) -> Result<Vec<Self>, Mistake> {
        let wanted = format!("a list of tables; write [[{key}]] above each");
        let items =
            self.value(key, |value| value.as_array().ok_or_else(|| unexpected(value, &wanted)))?;
        items
            .into_iter()
            .flat_map(|items| items.iter())
            .map(|item| Self::of(item, key, keys, &wanted))
            .collect()
    }

    fn of(value: &'a Value<'a>, key: &str, keys: &[&str], wanted: &str) -> Result<Self, Mistake> {
        let offset = value.span().start;
        let entries = value.get_ref().as_table();
        Self::new(
            entries
                .ok_or_else(|| Mistake::new(offset, key, unexpected(value.get_ref(), wanted)))?,
            offset,
            keys,
        )
    }
}

fn unexpected(value: &DeValue<'_>, wanted: &str) -> String {
    format!("this {} should be {wanted}", value.type_str())
}

pub fn string<'a>(value: &'a DeValue<'a>) -> Result<&'a str, String> {
    value.as_str().ok_or_else(|| unexpected(value, "text in quotes"))
}

pub fn boolean(value: &DeValue<'_>) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| unexpected(value, "true or false, with no quotes"))
}

pub fn integer<T: TryFrom<u64>>(value: &DeValue<'_>) -> Result<T, String> {
    let number =
        value.as_integer().ok_or_else(|| unexpected(value, "a whole number, with no quotes"))?;
    let parsed =
        u64::from_str_radix(number.as_str(), number.radix()).ok().and_then(|n| n.try_into().ok());
    parsed.ok_or_else(|| format!("{number} is negative or too large"))
}
