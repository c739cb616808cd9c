//! Reads a PROPFIND request: how deep it goes, and which properties it asks for (RFC 4918, section 9.1).

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use quick_xml::{
    NsReader,
    escape::unescape,
    events::{BytesStart, Event},
    name::ResolveResult,
};
use tokio::time::timeout;

use super::{
    properties::{DAV, Property, Wanted},
    refusal::Refusal,
};
use crate::problem::Problem;

pub(super) const MAX_BODY_BYTES: usize = 16 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(20);
/// The answer repeats the names for every member of a folder. Each counts with its namespace.
const MAX_PROPERTIES: usize = 128;
const MAX_NAME_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Depth {
    Zero,
    One,
    Infinity,
}

impl Depth {
    pub(super) fn of(request: &HeaderMap) -> Result<Self, Problem> {
        match request.get("depth").map(|depth| depth.as_bytes().to_ascii_lowercase()).as_deref() {
            Some(b"0") => Ok(Self::Zero),
            Some(b"1") => Ok(Self::One),
            Some(b"infinity") | None => Ok(Self::Infinity),
            Some(_) => Err(Problem::BadRequest("Depth must be 0 or 1".to_owned())),
        }
    }
}

pub(super) async fn read_body(body: Incoming) -> Result<Bytes, Refusal> {
    match timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY_BYTES).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Refusal::LongBody),
        Ok(Err(_)) => Err(malformed("it is cut short")),
        Err(_) => Err(Refusal::SlowBody),
    }
}

/// An empty body asks for everything. Unknown elements are ignored, as the protocol demands.
pub(super) fn parse(body: &[u8]) -> Result<Wanted, Refusal> {
    let text = str::from_utf8(body).map_err(|_| malformed("it is not UTF-8"))?;
    if text.trim().is_empty() {
        return Ok(Wanted::All);
    }
    let mut reader = NsReader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut depth, mut wanted, mut is_in_list, mut name_bytes) = (0_usize, None, false, 0);
    loop {
        let (namespace, event) = reader.read_resolved_event().map_err(|_| malformed("it is not well-formed XML"))?;
        match event {
            Event::Start(start) => {
                let element = name_of(&namespace, &start).ok_or_else(|| malformed("it has an invalid name"))?;
                depth += 1;
                match (depth, (element.namespace == DAV).then_some(&*element.name), &mut wanted) {
                    (1, Some("propfind"), None) => {}
                    (1, ..) => return Err(malformed("it must be one propfind element in the namespace DAV:")),
                    (2, Some("allprop"), None) => wanted = Some(Wanted::All),
                    (2, Some("propname"), None) => wanted = Some(Wanted::Names),
                    (2, Some("prop"), None) => (wanted, is_in_list) = (Some(Wanted::Only(Vec::new())), true),
                    (2, Some("allprop" | "propname" | "prop"), _) => return Err(malformed("it asks in two ways")),
                    (3, _, Some(Wanted::Only(list))) if is_in_list && !list.contains(&element) => {
                        name_bytes += element.namespace.len() + element.name.len();
                        list.push(element);
                        if list.len() > MAX_PROPERTIES || name_bytes > MAX_NAME_BYTES {
                            return Err(Refusal::LongBody);
                        }
                    }
                    _ => {}
                }
            }
            Event::End(_) => {
                depth = depth.saturating_sub(1);
                is_in_list &= depth >= 2;
            }
            // With no document type there are no entities to expand or to fetch.
            Event::DocType(_) => return Err(malformed("it must have no document type")),
            Event::Eof if depth > 0 => return Err(malformed("it is cut short")),
            Event::Eof => return wanted.ok_or_else(|| malformed("it has no prop, allprop or propname element")),
            _ => {}
        }
    }
}

/// The parser lets anything be a name, and the answer will repeat it, so it is checked here.
fn name_of(namespace: &ResolveResult<'_>, start: &BytesStart<'_>) -> Option<Property> {
    let namespace = match namespace {
        ResolveResult::Bound(escaped) => unescape(str::from_utf8(escaped.0).ok()?).ok()?.into_owned(),
        ResolveResult::Unbound => String::new(),
        ResolveResult::Unknown(_) => return None,
    };
    let name = str::from_utf8(start.local_name().into_inner()).ok()?.to_owned();
    let can_begin = |it: char| it.is_ascii_alphabetic() || it == '_' || (it >= 'À' && it.is_alphabetic());
    let is_valid = name.starts_with(can_begin)
        && name.chars().all(|it| can_begin(it) || it.is_ascii_digit() || matches!(it, '-' | '.'))
        && !namespace.contains(char::is_control);
    is_valid.then_some(Property { namespace, name })
}

fn malformed(reason: &str) -> Refusal {
    Problem::BadRequest(format!("the body is not a PROPFIND request: {reason}")).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_inside(inner: &str) -> Result<Wanted, Refusal> {
        parse(format!("\u{FEFF}<?xml version='1.0'?><propfind xmlns='DAV:'>{inner}</propfind>").as_bytes())
    }

    #[test]
    fn each_way_to_ask_is_read_and_unknown_elements_are_ignored() {
        assert_eq!(parse(b" \r\n"), Ok(Wanted::All));
        assert_eq!(parse_inside("<allprop/><include><a/></include>"), Ok(Wanted::All));
        assert_eq!(parse_inside("<new><prop/></new><propname/>"), Ok(Wanted::Names));
        let listed = "<prop><getetag/><getetag/><x:a xmlns:x='b&amp;c'><d/></x:a><e xmlns=''/></prop><new><f/></new>";
        let expected = [(DAV, "getetag"), ("b&c", "a"), ("", "e")];
        let expected = expected.map(|(namespace, name)| Property { namespace: namespace.into(), name: name.into() });
        assert_eq!(parse_inside(listed), Ok(Wanted::Only(expected.into())));
    }

    #[test]
    fn malformed_and_overlong_requests_are_refused() {
        let insides = ["", "<prop>", "<prop/><allprop/>", "<prop><x:a xmlns:x=''/></prop>", "<prop><a&b/></prop>"];
        let wholes: [&[u8]; 4] =
            [b"<propfind><allprop/></propfind>", b"<!DOCTYPE a [<!ENTITY b 'c'>]><a/>", b"<foo>", b"\xFF\xFE<\0"];
        for outcome in insides.map(parse_inside).into_iter().chain(wholes.map(parse)) {
            assert!(matches!(outcome, Err(Refusal::Other(Problem::BadRequest(_)))), "{outcome:?}");
        }
        let many: String = (0..=MAX_PROPERTIES).map(|number| format!("<a{number}/>")).collect();
        assert_eq!(parse_inside(&format!("<prop>{many}</prop>")), Err(Refusal::LongBody));
        let repeated = format!("<prop xmlns:x='{}'><x:a/><x:b/></prop>", "n".repeat(MAX_NAME_BYTES / 2));
        assert_eq!(parse_inside(&repeated), Err(Refusal::LongBody));
    }
}
