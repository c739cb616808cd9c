//! How long calls to the leading coordinator may take.

use std::time::Duration;

/// The usual limit. It is long enough for an election, and short enough to report promptly that there is no quorum.
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// The limit once an upload has begun. It is longer, because giving up would waste what has been sent.
pub const MID_UPLOAD_TIMEOUT: Duration = Duration::from_secs(15);
