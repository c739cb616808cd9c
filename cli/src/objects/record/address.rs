//! A camera's URL, taken apart so that its password is in no text that could be printed.

use anyhow::Result;
use percent_encoding::percent_decode_str;
use retina::client::Credentials;
use url::Url;

use crate::exit::Stop;

/// Other users of a machine can read a command line, but not its environment.
const PASSWORD_VARIABLE: &str = "CAPSTAN_RTSP_PASSWORD";
const DEFAULT_PORT: u16 = 554;

#[derive(Clone)]
pub(super) struct Address {
    /// It has no user and no password.
    pub(super) url: Url,
    pub(super) credentials: Option<Credentials>,
    /// The host and the port. The path is left out, since some cameras take their password there.
    pub(super) name: String,
}

impl Address {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let rest = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("rtsp") => rest,
            _ => {
                return Err(Stop::usage(
                    "the source must be - or an RTSP URL without TLS; for any other, \
                     pipe it in with `ffmpeg -i SOURCE -c copy -f mpegts -`",
                ));
            }
        };
        // Passwords are often typed with no escapes, so all that comes before the last @ is taken for one.
        let (user, rest) = rest.rsplit_once('@').map_or((None, rest), |(user, rest)| (Some(user), rest));
        let url = Url::parse(&format!("rtsp://{rest}"))
            .map_err(|error| Stop::usage(format!("the camera's URL is not valid: {error}")))?;
        let host = url.host_str().filter(|host| !host.is_empty());
        let host = host.ok_or_else(|| Stop::usage("the camera's URL names no host"))?;
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let credentials = user.map(|user| match user.split_once(':') {
            Some((name, password)) => Credentials { username: decode(name), password: decode(password) },
            None => {
                Credentials { username: decode(user), password: std::env::var(PASSWORD_VARIABLE).unwrap_or_default() }
            }
        });
        Ok(Self { name: format!("{host}:{}", url.port().unwrap_or(DEFAULT_PORT)), url, credentials })
    }

    /// Says what went wrong in one line, which has nothing of the URL's path or query.
    pub(super) fn explain(&self, error: &retina::Error) -> String {
        match error.status_code() {
            Some(401 | 403) if self.credentials.is_none() => "it asks for a user and a password".to_owned(),
            Some(401 | 403) => "it does not accept the user and the password".to_owned(),
            Some(404) => "it has no stream at that path".to_owned(),
            _ => {
                let text = error.to_string().lines().next().unwrap_or_default().to_owned();
                let private = [self.url.query().unwrap_or_default(), self.url.path()];
                private.into_iter().filter(|part| part.len() > 1).fold(text, |text, part| text.replace(part, "…"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_found_with_or_without_escapes() {
        for (typed, password) in [("p%40ss", "p@ss"), ("p@s:s", "p@s:s"), ("12/3#4?", "12/3#4?")] {
            let address = Address::parse(&format!("RTSP://admin:{typed}@door/main?x=1")).unwrap();
            assert_eq!((address.url.as_str(), &*address.name), ("rtsp://door/main?x=1", "door:554"));
            assert_eq!(address.credentials.unwrap().password, password);
        }
        for bad in ["rtsps://a:secret@door/", "rtsp://a:secret@", "rtsp://a:secret/", "secret.ts"] {
            assert!(!Address::parse(bad).err().unwrap().to_string().contains("secret"), "{bad}");
        }
    }
}
