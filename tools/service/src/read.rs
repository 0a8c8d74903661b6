//! Requests that open a selection for reading, or describe it without returning its data.

use forebay_engine::{ErrorKind, Explanation, Format, Gap, Item, Reader, Selection};
use serde::{Deserialize, Serialize};

use crate::{Failure, Progress, Result, Service};

/// How many elements and gaps a selection has.
#[derive(Default, Serialize, Deserialize)]
pub struct Counted {
    pub elements: u64,
    pub gaps: u64,
}

/// One stream of this pool that a selection covers.
#[derive(Serialize, Deserialize)]
pub struct Found {
    pub stream: String,
    pub format: Format,
    pub bytes_estimate: u64,
    /// Whether the stream has yet to reach the selection's end.
    pub is_unfinished: bool,
}

/// Reports a gap of `reader`, without keeping its buffers while the user is waited for.
pub(crate) fn report_gap(gap: Gap, reader: &mut Reader, progress: &mut dyn Progress) {
    if progress.may_block() {
        reader.rest(0);
    }
    progress.gap(gap);
}

impl Service {
    /// Opens a user's selection, whose `hold` may name a trigger on several streams. With `follow`,
    /// the reader goes on with new data until the stream passes the selection's end.
    pub fn select(&self, selection: Selection, follow: bool) -> Result<Reader> {
        let selection = self.resolve(selection)?;
        Ok(if follow { self.pool.follow(&selection) } else { self.pool.reader(&selection) }?)
    }

    /// Opens a selection whose `hold`, if any, is the exact name of one hold.
    pub fn reader(&self, selection: &Selection) -> Result<Reader> {
        Ok(self.pool.reader(selection)?)
    }

    pub(crate) fn explain(&self, selection: Selection) -> Result<Explanation> {
        Ok(self.pool.explain(&self.resolve(selection)?)?)
    }

    pub(crate) fn count(
        &self,
        selection: Selection,
        progress: &mut dyn Progress,
    ) -> Result<Counted> {
        let mut reader = self.select(selection, false)?;
        let mut counted = Counted::default();
        while let Some(item) = reader.next_item()? {
            match item {
                Item::Data(batch) => counted.elements += batch.elements().len() as u64,
                Item::Gap(gap) => {
                    counted.gaps += 1;
                    report_gap(gap, &mut reader, progress);
                }
                _ => {}
            }
            if !progress.progress(reader.bytes_passed(), Some(reader.bytes_estimate())) {
                return Err(Failure::new("the count was interrupted before its end"));
            }
        }
        Ok(counted)
    }

    /// Describes each stream that a selection covers here, or says why that stream cannot be read.
    /// A stream or hold that this pool lacks gives an empty list, since another node may have it.
    pub fn find_streams(&self, selection: &Selection) -> Result<Vec<Result<Found>>> {
        let mut streams = match &selection.hold {
            Some(name) => self.find_holds(name)?.into_iter().map(|hold| hold.stream).collect(),
            None => Vec::from_iter(selection.stream.clone()),
        };
        streams.retain(|stream| selection.stream.as_ref().is_none_or(|named| named == stream));
        let mut found = Vec::new();
        for stream in streams {
            let mut of_stream = selection.clone();
            of_stream.stream = Some(stream.clone());
            match self.reader(&self.resolve(of_stream)?) {
                Err(failure) if failure.kind() == Some(ErrorKind::NotFound) => {}
                reader => found.push(reader.map(|reader| Found {
                    stream,
                    format: reader.format(),
                    bytes_estimate: reader.bytes_estimate(),
                    is_unfinished: reader.is_unfinished(),
                })),
            }
        }
        Ok(found)
    }

    /// Replaces a trigger's name in a selection with the name of its hold on the selection's stream.
    fn resolve(&self, mut selection: Selection) -> Result<Selection> {
        let Some(name) = &selection.hold else { return Ok(selection) };
        let parts = self.holds(name)?;
        let own = parts.iter().find(|hold| Some(&hold.stream) == selection.stream.as_ref());
        let Some(hold) = own.or(parts.first().filter(|_| parts.len() == 1)) else {
            let streams: Vec<_> = parts.iter().map(|hold| hold.stream.as_str()).collect();
            return Err(Failure::usage(format_args!(
                "hold {name} keeps {}; name one of those streams",
                streams.join(", ")
            )));
        };
        selection.hold = Some(hold.name.clone());
        Ok(selection)
    }
}
