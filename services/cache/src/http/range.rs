//! Which bytes a download asks for, by RFC 9110's conditions and ranges.

use std::ops::Range;

use axum::http::{HeaderMap, header};
use http_range_header::{SyntacticallyCorrectRange as Asked, parse_range_header};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    Whole,
    Part(Range<u64>),
    /// The client's copy is current.
    Nothing,
    /// The client asked for another version than this.
    OtherVersion,
    BeyondTheEnd,
}

/// A `Range` that is malformed, or has several ranges, is ignored.
pub(super) fn wanted(headers: &HeaderMap, etag: &str, size: u64) -> Wanted {
    let tags = |name| {
        let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        values.flat_map(|value| value.split(',')).map(str::trim)
    };
    if headers.contains_key(header::IF_MATCH)
        && !tags(header::IF_MATCH).any(|tag| tag == "*" || tag == etag)
    {
        return Wanted::OtherVersion;
    }
    if tags(header::IF_NONE_MATCH)
        .any(|tag| tag == "*" || tag.strip_prefix("W/").unwrap_or(tag) == etag)
    {
        return Wanted::Nothing;
    }
    let asked = headers
        .get(header::RANGE)
        .filter(|_| headers.get(header::IF_RANGE).is_none_or(|tag| tag == etag))
        .and_then(|range| parse_range_header(range.to_str().ok()?).ok());
    let range = match asked.map(|asked| asked.into_ranges()).as_deref() {
        Some(&[Asked::FromStart(first)]) => first..size,
        Some(&[Asked::Indexed(first, last)]) => first..size.min(last.saturating_add(1)),
        Some(&[Asked::FromLast(1..)]) if size == 0 => return Wanted::Whole,
        Some(&[Asked::FromLast(count)]) => size.saturating_sub(count)..size,
        _ => return Wanted::Whole,
    };
    if range.is_empty() { Wanted::BeyondTheEnd } else { Wanted::Part(range) }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn a_range_that_is_granted_lies_within_the_artifact() {
        let samples = ["bytes=0-99", "bytes=-5", "bytes=999-", "bytes=3-18446744073709551615"];
        qpc_fuzz::fuzz_text("range", &samples, |text| {
            let Ok(value) = text.parse() else { return false };
            let headers = HeaderMap::from_iter([(header::RANGE, value)]);
            let Wanted::Part(range) = wanted(&headers, "\"tag\"", 1000) else { return false };
            assert!(range.start < range.end && range.end <= 1000, "{range:?}");
            true
        });
    }
}
