//! Fuzz targets, which `tests/fuzz/run` drives.

use capstan_fuzz::run_text;
use capstan_proto::v1::PlatterScheme;

use crate::platter::Arrangement;

#[test]
fn arrangements() {
    run_text("arrangements", &["1-3,4+5,6", "1,2,3", "fixb"], |text| {
        if let Ok(arrangement) = text.parse::<Arrangement>() {
            assert_eq!(arrangement.to_string().parse::<Arrangement>().unwrap(), arrangement);
        }
        let _ = text.parse::<PlatterScheme>();
    });
}
