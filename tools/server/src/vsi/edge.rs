//! Finds where a scan ends. The end is the stream's clock, unless the last frames made that clock jump
//! back or ahead.

use forebay_engine::{Selection, Timestamp, When};
use forebay_service::Service;

use super::{survey, syntax::Outcome, vex::SECOND};

/// A longer step in the frames' times counts as a jump of the sender's clock.
const STEP_MAX: i64 = 60 * SECOND;

/// Returns the end of the scan that began at `from`, and whether frames after a forward jump were left
/// out. `end` is just after the stream's greatest timestamp.
pub fn find(service: &Service, stream: &str, from: i64, end: i64) -> Outcome<(When, bool)> {
    let window = |from: i64, to: i64| {
        let mut selection = Selection::stream(stream);
        (selection.from, selection.to) = (Some(at(from)), Some(at(to)));
        selection
    };
    // A chunk's time range may span a jump, so the frames themselves are read.
    let has = |from, to| -> Outcome<bool> {
        Ok(from < to && survey::first(service, &window(from, to))?.is_some())
    };
    let has_passed =
        |to: i64| -> Outcome<bool> { Ok(!service.reader(&window(to - 1, to))?.is_unfinished()) };
    let (long_before, just_before) = (end.saturating_sub(STEP_MAX), end.saturating_sub(SECOND));

    if has_passed(end)? {
        if from >= long_before || has(long_before, just_before)? || !has(from, long_before)? {
            return Ok((When::FromNow(0), false));
        }
        // The clock has jumped ahead. A scan that ended there would keep growing until real time caught
        // up, so search for the last frame before the jump.
        let (mut within, mut beyond) = (from, long_before);
        while beyond.saturating_sub(within) > 1 {
            let middle = within.midpoint(beyond);
            *if has(middle, long_before)? { &mut within } else { &mut beyond } = middle;
        }
        return Ok((at(beyond), true));
    }
    let is_behind = has_passed(from.max(long_before) + 1)?
        && (has_passed(just_before)? || has(just_before - SECOND, just_before)?);
    Ok((if is_behind { at(end) } else { When::FromNow(0) }, false))
}

fn at(nanos: i64) -> When {
    Timestamp::from_unix_nanos(nanos).into()
}
