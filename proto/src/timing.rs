//! Intervals that one part relies on another to keep.

use std::time::Duration;

/// How often a node reports to the leader.
pub const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// A node silent for this long gets no new work.
pub const NODE_SILENCE: Duration = Duration::from_millis(800);

/// How often a node tells a waiting reader that it is alive.
pub const SIGN_OF_LIFE_INTERVAL: Duration = Duration::from_millis(250);
/// When a read has been silent for this long, the client also asks another copy.
pub const READ_SILENCE: Duration = Duration::from_millis(700);

/// How often a session renews.
pub const RENEW_INTERVAL: Duration = Duration::from_secs(1);
/// A gateway silent for this long is taken for dead when one of its viewers turns up at another.
pub const GATEWAY_SILENCE: Duration = Duration::from_millis(1500);
/// A session silent for this long loses its leases.
pub const LEASE_LIFE: Duration = Duration::from_secs(8);
/// A client that waits for room loses its place in line unless it asks again within this time.
pub const LINE_LIFE: Duration = Duration::from_secs(2);
/// How long a replaced version or an unfinished upload outlives the last sign of interest in it.
pub const HOLD_LIFE: Duration = Duration::from_secs(30);
/// While copies are moving, a reader's map is at most this old.
pub const MOVING_MAP_AGE: Duration = Duration::from_secs(3);
/// How long a copy stays on its disk after it has left the map, for readers with an older map.
pub const MOVE_GRACE: Duration = Duration::from_secs(8);

/// A stream's bytes are due at the node this long before they are played, to cover their way out.
pub const DELIVERY_MARGIN: Duration = Duration::from_millis(300);
/// How much media a player wants before it begins. Reads of this part are scheduled as starts, not by deadline.
pub const PREROLL: Duration = Duration::from_millis(1300);
/// The longest that a start yields to playing streams.
pub const START_TIMEOUT: Duration = Duration::from_secs(3);
/// The longest wait for a striped title's time slot, however many clusters there are.
pub const MAX_SLOT_WAIT: Duration = Duration::from_secs(600);
/// The longest that the leader delays a chunked title's read in order to match it together with other reads.
pub const GATHERING: Duration = Duration::from_millis(30);
/// The window over which a variable rate's peak is taken: about what a stream holds in memory.
pub const PEAK_WINDOW: Duration = Duration::from_secs(4);

/// A multipart upload is aborted once no part has been begun or stored for this long.
pub const MULTIPART_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long a gateway caches an access key before it checks that the key still exists.
pub const ACCESS_KEY_TRUST: Duration = Duration::from_secs(2);

const _: () = {
    assert!(NODE_SILENCE.as_millis() >= 5 * REPORT_INTERVAL.as_millis());
    assert!(READ_SILENCE.as_millis() > 2 * SIGN_OF_LIFE_INTERVAL.as_millis());
    assert!(LEASE_LIFE.as_millis() >= 5 * RENEW_INTERVAL.as_millis());
    assert!(MOVE_GRACE.as_millis() > 2 * MOVING_MAP_AGE.as_millis());
    assert!(HOLD_LIFE.as_millis() > LEASE_LIFE.as_millis());
};
