//! Fuzz targets: see docs/design/testing.md.

use capstan_fuzz::run_text;

use crate::{
    ids::ClusterId,
    limits::MAX_BITS_PER_SECOND,
    names,
    units::{self, BitRate},
    version,
};

#[test]
fn quantities() {
    run_text("quantities", &["8Mbps", "320 kbit/s", "8000k", "1.5GiB", "1h30m", "1:02:03.5"], |text| {
        match text.parse::<BitRate>() {
            Ok(rate) => assert!((1..=MAX_BITS_PER_SECOND).contains(&rate.bits_per_second())),
            Err(error) => assert!(!error.to_string().contains(char::is_control)),
        }
        if let Ok(bytes) = units::parse_bytes(text) {
            assert!(units::format_bytes(bytes).ends_with('B'));
        }
        assert!(units::parse_speed(text).ok().is_none_or(f64::is_normal));
        let doubts =
            [units::doubt_about_time, units::doubt_about_speed, units::doubt_about_rate, units::doubt_about_size];
        doubts.into_iter().for_each(|doubt| drop(doubt(text)));
        // Callers add a time to the clock.
        assert!(
            units::parse_duration(text).ok().is_none_or(|time| std::time::Instant::now().checked_add(time).is_some())
        );
    });
}

#[test]
fn names_and_addresses() {
    run_text(
        "names_and_addresses",
        &["media", "a/b.mp4", "[::1]:7410", "video/mp4", "00000000000000ff", "1-2"],
        |text| {
            let checks = [
                names::check_bucket,
                names::check_key,
                names::check_content_type,
                names::check_etag,
                names::check_access_key_name,
                names::check_address,
                names::check_domain,
            ];
            for check in checks {
                // Both what is accepted and the complaint end up in headers and logs.
                let shown = check(text).map_or_else(|failure| failure.message, |()| text.to_owned());
                assert!(!shown.contains(['\r', '\n', '\0', '\x1b']), "{shown:?}");
            }
            if let Ok(id) = text.parse::<ClusterId>() {
                assert_eq!(id.to_string().parse::<ClusterId>().ok(), Some(id));
            }
            let _ = version::check(text.as_bytes());
        },
    );
}
