//! Decides whether a disk is a hard disk.
//!
//! A hard disk that is taken for a solid-state one admits several times the viewers that it can serve, while the
//! opposite mistake only wastes capacity. So any sign of seeks is believed, and so is the lack of any sign either way.

use std::io;

use capstan_proto::v1::KindEvidence;

use super::WritePace;

/// An operator creates this file in a disk's folder to say that there is no hard disk under it.
pub(super) const SOLID_STATE_MARKER: &str = "solid-state";

/// On a hard disk, a file system that copies on write takes at least this long for a commit.
const SPINNING_SYNC_SECONDS: f64 = 4e-3;
/// Some solid-state disks flush more slowly than `SPINNING_SYNC_SECONDS`, but none this slowly.
const SLOWEST_FLUSH_SECONDS: f64 = 15e-3;

/// What is known without timing anything.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Hints {
    pub(super) has_marker: bool,
    pub(super) states_rotation: bool,
    pub(super) states_solid_state: bool,
    /// Whether the file system maps its files to the device, and so can be counted on to pass direct reads down.
    pub(super) is_direct: bool,
    pub(super) hides_its_drives: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Kind {
    pub(super) spins: bool,
    pub(super) evidence: KindEvidence,
}

impl Hints {
    /// Decides the kind, timing only as much as it needs to. `time_writes` returns `None` if there is no room to write.
    pub(super) fn decide(
        self,
        reads_seek: impl FnOnce() -> io::Result<bool>,
        time_writes: impl FnOnce() -> Option<WritePace>,
    ) -> io::Result<Kind> {
        use KindEvidence::{Assumed, Drive, Operator, Reads, Writes};
        let kind = |spins, evidence| Ok(Kind { spins, evidence });
        if self.has_marker {
            return kind(false, Operator);
        } else if self.states_rotation {
            return kind(true, Drive);
        } else if reads_seek()? {
            return kind(true, Reads);
        }
        let sync_limit = if self.states_solid_state { SLOWEST_FLUSH_SECONDS } else { SPINNING_SYNC_SECONDS };
        match if self.hides_its_drives { None } else { time_writes() } {
            Some(WritePace::Seeks) => kind(true, Writes),
            _ if self.is_direct => kind(false, Reads),
            Some(WritePace::NoSeeks { least_sync_seconds }) if least_sync_seconds < sync_limit => kind(false, Writes),
            None if self.states_solid_state => kind(false, Drive),
            _ => kind(true, Assumed),
        }
    }
}

#[cfg(test)]
mod tests {
    use KindEvidence::*;
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::{super::writes::Round, *};

    #[test]
    fn quick_reads_make_a_disk_solid_state_only_if_no_cache_could_explain_them() {
        let fuse = Hints::default();
        let (ext4, zfs) = (Hints { is_direct: true, ..fuse }, Hints { hides_its_drives: true, ..fuse });
        let (seeks, sync) = (Some(WritePace::Seeks), |it| Some(WritePace::NoSeeks { least_sync_seconds: it }));
        for (hints, writes, spins, evidence) in [
            (ext4, sync(0.02), false, Reads),
            (ext4, None, false, Reads),
            (Hints { states_solid_state: true, ..ext4 }, seeks, true, Writes),
            (fuse, seeks, true, Writes),
            (fuse, sync(0.001), false, Writes),
            (fuse, sync(0.006), true, Assumed),
            (fuse, None, true, Assumed),
            (Hints { states_solid_state: true, ..fuse }, sync(0.006), false, Writes),
            (Hints { states_solid_state: true, ..fuse }, sync(0.03), true, Assumed),
            (zfs, sync(0.0001), true, Assumed),
            (Hints { states_rotation: true, ..zfs }, sync(0.0001), true, Drive),
            (Hints { states_solid_state: true, ..zfs }, sync(0.006), false, Drive),
            (Hints { has_marker: true, ..zfs }, None, false, Operator),
        ] {
            assert_eq!(
                hints.decide(|| Ok(false), || writes).unwrap(),
                Kind { spins, evidence },
                "{hints:?} {writes:?}"
            );
        }
    }

    #[test]
    fn seeks_show_through_a_busy_machines_delays_and_are_not_made_up_of_them() {
        let mut random = StdRng::seed_from_u64(1);
        let mut seeking = |page_seconds: f64, delayed: f64, longest_delay: f64| {
            let mut time = |pages: f64| {
                0.001
                    + pages * page_seconds
                    + f64::from(random.random_bool(delayed)) * random.random_range(0.0..longest_delay)
            };
            let mut round = || Ok(Round { single_seconds: time(1.0), scattered_seconds: time(32.0) });
            (0..1000).filter(|_| WritePace::find(&mut round).unwrap() == WritePace::Seeks).count()
        };
        assert_eq!(seeking(0.0045, 0.3, 0.06), 1000);
        assert!(seeking(0.00003, 0.5, 0.2) <= 2);
    }
}
