//! Fuzz targets: see docs/design/testing.md.

use capstan_proto::v1::BlockRecord;
use prost::Message;

use super::page::Page;

#[test]
fn map_pages() {
    let blocks = [9, 4].map(|length| BlockRecord { length, checksum: 1, disk_ids: vec![1, 200] });
    capstan_fuzz::run("map_pages", &[Page::pack(&blocks).encode_to_vec()], |bytes| {
        let unpack = |page: &Page| page.blocks().map(BlockRecord::from).collect::<Vec<_>>();
        if let Ok(blocks) = Page::decode(bytes).as_ref().map(unpack) {
            assert_eq!(unpack(&Page::pack(&blocks)), blocks);
        }
    });
}
