//! The state of a purchase planner. The other modules of this folder add its methods, each building on the last.

use std::{cell::RefCell, collections::HashMap};

use super::{Hardware, Limit, MOST_FULL, Question, design::Design, stream};
use crate::{Drive, PlanError};

/// Answers a [`Question`] for any number of viewers or any hardware.
pub struct Planner {
    /// The question that this planner was built for.
    pub question: Question,
    /// Every combination of the choices. Between two of equal cost, the earlier is preferred.
    pub(super) designs: Vec<Design>,
    /// The number of streams that a whole link carries, and the number that half of one does.
    pub(super) link_viewers: (u32, u32),
    /// Admission's answers so far, by the design's rank and the hardware.
    pub(super) admitted: RefCell<HashMap<(usize, Hardware), (u32, Limit)>>,
}

impl Planner {
    /// Checks the question, and lists the designs that it allows.
    pub fn new(question: Question) -> Result<Self, PlanError> {
        question.check()?;
        let designs = Design::all(&question)?;
        PlanError::ensure(!designs.is_empty(), "there is no drive, layout or block size to choose")?;
        let viewers = |is_halved| stream::link_viewers(question.workstation.link_part(is_halved), question.rate);
        let link_viewers = (viewers(false)?, viewers(true)?);
        Ok(Self { question, designs, link_viewers, admitted: RefCell::default() })
    }

    pub(super) fn drive(&self, design: &Design) -> &Drive {
        &self.question.drives[design.drive]
    }

    pub(super) fn fill(&self, design: &Design, hardware: Hardware) -> f64 {
        self.question.stored_bytes().map_or(MOST_FULL, |bytes| bytes / design.space_bytes(hardware))
    }

    /// The streams that a node's link carries, or a gateway's.
    pub(super) fn link_viewers(&self, hardware: Hardware) -> u32 {
        if hardware.shares_machines() { self.link_viewers.1 } else { self.link_viewers.0 }
    }
}
