//! The planners' error type, and the checks on input that they share.

use capstan_files::durable::FileError;
use capstan_proto::failure::Failure;

use crate::MAX_STREAMS;

/// The highest price. With more, rounding would lose the cheaper parts of a sum.
const MAX_PRICE: f64 = 1e12;

/// Why there is no plan.
#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    /// The question makes no sense, or is past a limit.
    #[error("{0}")]
    Invalid(String),
    /// The question is sound, but nothing meets the demand.
    #[error("{reason}; {nearest}")]
    Impossible {
        /// What stands in the way.
        reason: String,
        /// The nearest demand that can be met.
        nearest: String,
    },
    /// A drive file cannot be used.
    #[error(transparent)]
    File(#[from] FileError),
}

/// The coordinator's model refuses only what a real cluster would, so its failures are faults in the question.
impl From<Failure> for PlanError {
    fn from(failure: Failure) -> Self {
        Self::Invalid(failure.message)
    }
}

impl PlanError {
    /// Fails with [`Self::Invalid`] unless `holds`.
    pub(crate) fn ensure(holds: bool, complaint: impl Into<String>) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self::Invalid(complaint.into())) }
    }

    /// Makes [`Self::Impossible`], listing whichever demands could be met instead.
    pub(crate) fn impossible(reason: String, instead: impl IntoIterator<Item = Option<String>>) -> Self {
        let instead: Vec<_> = instead.into_iter().flatten().collect();
        let nearest = match instead.is_empty() {
            true => "it needs a lower bit rate or another drive".to_owned(),
            false => format!("the nearest that is possible is {}", instead.join(", or ")),
        };
        Self::Impossible { reason, nearest }
    }

    pub(crate) fn check_streams(streams: u32) -> Result<(), Self> {
        let complaint = format!("the number of streams must be from 1 to {MAX_STREAMS}");
        Self::ensure((1..=MAX_STREAMS).contains(&streams), complaint)
    }

    pub(crate) fn check_positive(what: &str, value: f64) -> Result<(), Self> {
        Self::ensure(value > 0.0 && value.is_finite(), format!("{what} must be more than zero"))
    }

    pub(crate) fn check_price(what: &str, price: f64) -> Result<(), Self> {
        let complaint = format!("{what} must be more than zero and at most {MAX_PRICE:e}");
        Self::ensure(price > 0.0 && price <= MAX_PRICE, complaint)
    }
}
