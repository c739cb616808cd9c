//! The names of the platter schemes, as flags and `platter.toml` spell them. `capstan-scheduler` implements the schemes.

use std::{fmt, str::FromStr};

use crate::{names::excerpt, v1::PlatterScheme};

const NAMES: [(&str, PlatterScheme); 8] = [
    ("plain", PlatterScheme::Unspecified),
    ("slowest-zone", PlatterScheme::SlowestZone),
    ("fixb", PlatterScheme::Fixb),
    ("varb", PlatterScheme::Varb),
    ("zigzag", PlatterScheme::Zigzag),
    ("unidirectional", PlatterScheme::Unidirectional),
    ("sequential", PlatterScheme::Sequential),
    ("constrained", PlatterScheme::Constrained),
];

/// Why a scheme, an arrangement of zones or a place for start-up replicas is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PlatterError(pub String);

impl fmt::Display for PlatterScheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(NAMES.iter().find(|(_, scheme)| scheme == self).map_or("", |(name, _)| name))
    }
}

impl FromStr for PlatterScheme {
    type Err = PlatterError;

    fn from_str(text: &str) -> Result<Self, PlatterError> {
        let named = |name: &str| NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|known| known.1);
        match text.split([',', '+']).map(named).collect::<Option<Vec<_>>>().as_deref() {
            Some(&[scheme]) => Ok(scheme),
            Some(&[one, other, ..]) => {
                Err(PlatterError(format!("{one} and {other} cannot share a disk; choose one for each disk")))
            }
            _ => {
                let names = NAMES.map(|(name, _)| name).join(", ");
                Err(PlatterError(format!("{} is not a scheme; choose from {names}", excerpt(text))))
            }
        }
    }
}
