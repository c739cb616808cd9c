//! What a request's query string can ask for.

use std::time::Duration;

use capstan_proto::{names::excerpt, units};

use crate::problem::Problem;

const MAX_VIEWER_BYTES: usize = 128;
/// A token is valid from any address, so it must be too long to guess.
const MIN_TOKEN_BYTES: usize = 16;
const MAX_WAIT: Duration = Duration::from_secs(600);

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Query {
    pub(crate) is_bulk: bool,
    /// How long to stand in line for a stream.
    pub(crate) wait: Duration,
    /// A name that the player gives itself, so that its requests can share a lease.
    pub(crate) viewer: Option<String>,
    /// The token of a viewing.
    pub(crate) viewing: Option<String>,
    /// The object's key, for `.` and `..`, which browsers remove from a path.
    pub(crate) key: Option<String>,
    /// HLS may leave out all of a film's sound, if none of it can be carried.
    pub(crate) is_sound_optional: bool,
    /// A recording that is growing is to be joined at its newest bytes.
    pub(crate) is_from_now: bool,
}

impl Query {
    /// Unknown parameters are ignored, since players and pages add their own.
    pub(crate) fn parse(text: Option<&str>) -> Result<Self, Problem> {
        let mut query = Self::default();
        for (name, value) in form_urlencoded::parse(text.unwrap_or_default().as_bytes()) {
            let refuse =
                |wanted: &str| Problem::BadRequest(format!("{name} must be {wanted}, not {}", excerpt(&value)));
            match &*name {
                "class" if value == "bulk" => query.is_bulk = true,
                "class" => return Err(refuse("bulk, or left out")),
                "wait" => {
                    let wait = units::parse_duration(&value).ok().filter(|&wait| wait <= MAX_WAIT);
                    query.wait = wait.ok_or_else(|| refuse("a time with a unit, up to 10m, such as 30s"))?;
                }
                "viewer" if (1..=MAX_VIEWER_BYTES).contains(&value.len()) => query.viewer = Some(value.into()),
                "viewer" => return Err(refuse(&format!("1 to {MAX_VIEWER_BYTES} bytes long"))),
                "viewing" if (MIN_TOKEN_BYTES..=MAX_VIEWER_BYTES).contains(&value.len()) => {
                    query.viewing = Some(value.into())
                }
                "viewing" => return Err(refuse(&format!("{MIN_TOKEN_BYTES} to {MAX_VIEWER_BYTES} bytes long"))),
                "sound" => query.is_sound_optional = value == "optional",
                "from" => query.is_from_now = value == "now",
                "key" => query.key = Some(value.into()),
                _ => {}
            }
        }
        Ok(query)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_parameters_are_checked_and_others_ignored() {
        let expected =
            Query { is_bulk: true, wait: Duration::from_secs(90), viewer: Some("a b".into()), ..Query::default() };
        assert_eq!(Query::parse(Some("t=1&class=bulk&wait=1m30s&viewer=a%20b&%FF")), Ok(expected));
        for bad in ["class=fast", "wait=30", "wait=11m", "wait=%0A", "viewer=", &format!("viewer={}", "v".repeat(129))]
        {
            let Err(Problem::BadRequest(text)) = Query::parse(Some(bad)) else { panic!("{bad} was accepted") };
            assert!(!text.contains('\n'), "{text}");
        }
    }
}
