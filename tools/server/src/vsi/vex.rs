//! VEX times, as Unix nanoseconds, with the short forms that VSI-S allows.

use forebay_engine::Timestamp;

pub const SECOND: i64 = 1_000_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

fn year_of(time: i64) -> Option<i64> {
    Timestamp::from_unix_nanos(time).to_string().get(..4)?.parse().ok()
}

fn new_year(year: i64) -> Option<i64> {
    format!("{year}-01-01T00:00:00Z").parse().ok().map(Timestamp::unix_nanos)
}

/// Formats a time as `2025y001d00h16m40.0625s`, with more decimals if it needs them.
pub fn show(time: i64) -> String {
    let Some((year, start)) = year_of(time).and_then(|year| Some((year, new_year(year)?))) else {
        return "?".into();
    };
    let since = time - start;
    let (day, hour, minute) = (since / DAY + 1, since % DAY / HOUR, since % HOUR / MINUTE);
    let padding = if since % MINUTE < 10 * SECOND { "0" } else { "" };
    format!("{year}y{day:03}d{hour:02}h{minute:02}m{padding}{}", show_seconds(since % MINUTE))
}

pub fn show_seconds(nanos: i64) -> String {
    let decimals = format!("{:09}", nanos % SECOND);
    format!("{}.{:0<4}s", nanos / SECOND, decimals.trim_end_matches('0'))
}

/// Parses a duration such as `1m30s` or `0.25s`.
pub fn duration(text: &str) -> Option<i64> {
    let (mut rest, mut total) = (text, 0_i64);
    for (letter, unit) in [('d', DAY), ('h', HOUR), ('m', MINUTE), ('s', SECOND)] {
        if let Some((number, after)) = rest.split_once(letter) {
            (rest, total) = (after, total.checked_add(decimal(number, unit)?)?);
        }
    }
    (rest.is_empty() && !text.is_empty()).then_some(total)
}

fn decimal(text: &str, unit: i64) -> Option<i64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let digits = format!("{whole}{fraction}");
    if digits.len() > 18 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let scaled = digits.parse::<i128>().ok()? * i128::from(unit);
    (scaled / 10_i128.pow(fraction.len() as u32)).try_into().ok()
}

/// Parses a VEX time. A time without its leading fields, such as `13h02m10s`, means the first such time
/// from `start` on, so that a scan may run through midnight.
pub fn time(text: &str, start: i64) -> Option<i64> {
    let in_year = |year, text: &str| {
        let since = duration(text).filter(|since| (DAY..367 * DAY).contains(since))?;
        new_year(year)?.checked_add(since - DAY)
    };
    if let Some((year, rest)) = text.split_once('y') {
        return in_year(year.parse().ok()?, rest);
    }
    let period = match text.chars().find(char::is_ascii_alphabetic)? {
        'd' => {
            let year = year_of(start)?;
            return in_year(year, text).filter(|&time| time >= start).or(in_year(year + 1, text));
        }
        'h' => DAY,
        'm' => HOUR,
        _ => MINUTE,
    };
    let offset = duration(text).filter(|&offset| offset < period)?;
    start.checked_add((offset - start.rem_euclid(period)).rem_euclid(period))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2024-12-31T23:59:50Z, on day 366, by `date -u -d @1735689590`.
    const EVE: i64 = 1_735_689_590 * SECOND;

    #[test]
    fn short_times_run_on_through_the_new_year() {
        for text in ["2025y001d00h00m05.25s", "1d0h0m5.25s", "00h00m05.25s", "0m5.25s", "5.25s"] {
            assert_eq!(time(text, EVE), Some(EVE + 15_250_000_000), "{text}");
        }
        assert_eq!(time("366d23h59m55s", EVE), Some(EVE + 5 * SECOND));
        assert_eq!(show(EVE), "2024y366d23h59m50.0000s");
        assert_eq!(show(EVE + 15_000_062_500), "2025y001d00h00m05.0000625s");
    }

    #[test]
    fn what_is_not_a_time_is_refused() {
        for text in ["", "s", "5", "25h", "1s2m", "-1s", "0d", "99999y1d", "999999999999999999d"] {
            assert_eq!(time(text, EVE), None, "{text}");
        }
    }
}
