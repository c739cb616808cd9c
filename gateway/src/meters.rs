//! The gateway's metrics.

use metrics::{Gauge, Unit, describe_counter, describe_gauge};

pub(crate) const REQUESTS: &str = "capstan_gateway_requests_total";
pub(crate) const SENT_BYTES: &str = "capstan_gateway_sent_bytes_total";
pub(crate) const REFUSALS: &str = "capstan_gateway_refusals_total";
pub(crate) const HANDOVERS: &str = "capstan_gateway_lease_handovers_total";
pub(crate) const ADOPTIONS: &str = "capstan_gateway_adopted_viewings_total";
pub(crate) const REDIRECTS: &str = "capstan_gateway_redirected_viewings_total";
pub(crate) const DROPPED_LOG_LINES: &str = "capstan_gateway_dropped_log_lines_total";
pub(crate) const ABORTS: &str = "capstan_gateway_aborted_responses_total";
pub(crate) const STREAMS: &str = "capstan_gateway_active_streams";
pub(crate) const CONNECTIONS: &str = "capstan_gateway_open_connections";
pub(crate) const CACHE_BYTES: &str = "capstan_gateway_cache_bytes_total";
pub(crate) const FOLLOWERS: &str = "capstan_gateway_followers";
pub(crate) const UNCOVERED: &str = "capstan_gateway_unreserved_streams";
pub(crate) const CERTIFICATE_EXPIRY: &str = "capstan_gateway_certificate_expiry_timestamp_seconds";

pub(crate) fn describe() {
    describe_counter!(REQUESTS, Unit::Count, "Requests answered, by status");
    describe_counter!(SENT_BYTES, Unit::Bytes, "Bytes of objects sent, by class");
    describe_counter!(REFUSALS, Unit::Count, "Streams refused for want of room");
    describe_counter!(HANDOVERS, Unit::Count, "Requests that took over an earlier request's lease");
    describe_counter!(ADOPTIONS, Unit::Count, "Viewings that came from another gateway with their leases");
    describe_counter!(REDIRECTS, Unit::Count, "Viewers sent to another gateway because this one was full");
    describe_counter!(DROPPED_LOG_LINES, Unit::Count, "Lines that could not be written to the access log");
    describe_counter!(ABORTS, Unit::Count, "Responses cut short because a read failed");
    describe_gauge!(STREAMS, Unit::Count, "Responses being sent as streams");
    describe_gauge!(CONNECTIONS, Unit::Count, "Viewers' connections");
    describe_gauge!(CERTIFICATE_EXPIRY, Unit::Seconds, "When the HTTPS certificate in use expires, in Unix time");
    describe_counter!(CACHE_BYTES, Unit::Bytes, "Bytes asked of the cache, by where they came from");
    describe_gauge!(FOLLOWERS, Unit::Count, "Streams that are admitted against the cache");
    describe_gauge!(UNCOVERED, Unit::Count, "Followers who have left their group, and wait for room on the disks");
    for counter in [REFUSALS, HANDOVERS, ADOPTIONS, REDIRECTS, DROPPED_LOG_LINES, ABORTS] {
        metrics::counter!(counter).increment(0);
    }
    for gauge in [STREAMS, CONNECTIONS] {
        metrics::gauge!(gauge).increment(0);
    }
}

/// Adds one to a gauge for as long as it lives.
pub(crate) struct Counted(Gauge);

impl Counted {
    pub(crate) fn new(name: &'static str) -> Self {
        let gauge = metrics::gauge!(name);
        gauge.increment(1);
        Self(gauge)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}
