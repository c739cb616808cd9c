//! The services, called over real sockets.

mod rig;

use capstan_proto::{
    failure::Failure,
    v1::{catalogue_client::CatalogueClient, cluster_client::ClusterClient, *},
};
use rig::{Rig, call};

use crate::catalogue::tests::{BUCKET, block, commit};

async fn create_bucket(rig: &Rig) -> CreateBucketResponse {
    let request = CreateBucketRequest { request_id: 1, name: BUCKET.into(), public: true, ..Default::default() };
    call!(rig.leader, CatalogueClient.create_bucket(request)).unwrap()
}

async fn begin(rig: &Rig, bucket: &str, copies: f64) -> Result<BeginUploadResponse, Failure> {
    let request =
        BeginUploadRequest { bucket: bucket.into(), key: "50% 映画.mp4".into(), copies, ..Default::default() };
    call!(rig.leader, CatalogueClient.begin_upload(request))
}

async fn stat(rig: &Rig) -> Option<Object> {
    let request = StatObjectRequest { bucket: BUCKET.into(), key: "50% 映画.mp4".into() };
    call!(rig.leader, CatalogueClient.stat_object(request)).unwrap().object
}

fn maintenance(status: &GetStatusResponse) -> MaintenanceStatus {
    status.maintenance.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_is_placed_committed_mapped_listed_and_deleted() {
    let rig = Rig::start(1).await;
    assert_eq!(begin(&rig, BUCKET, 0.0).await.unwrap_err().reason, Reason::NoSuchBucket);
    let bucket = create_bucket(&rig).await.bucket;
    let nodes = [rig.node(1, (1, 0)).await.unwrap(), rig.node(2, (2, 0)).await.unwrap()];
    assert_eq!(begin(&rig, BUCKET, 3.0).await.unwrap_err().reason, Reason::Invalid);

    let BeginUploadResponse { blob_id, placements, disks, .. } = begin(&rig, BUCKET, 0.0).await.unwrap();
    assert!(disks.iter().map(|disk| &disk.address).eq(nodes.iter().map(|node| &node.address)));
    let more = PlaceBlocksRequest { blob_id, first_index: placements.len() as u32, count: 256, ..Default::default() };
    let further = call!(rig.leader, CatalogueClient.place_blocks(more.clone())).unwrap().placements;
    let second = PlaceBlocksRequest { count: 1, have_disk_ids: vec![1], ..more.clone() };
    let second = call!(rig.leader, CatalogueClient.place_blocks(second)).unwrap().placements;
    assert_eq!(second, [Placement { disk_ids: vec![2], length: 0 }]);
    let too_many = call!(rig.leader, CatalogueClient.place_blocks(PlaceBlocksRequest { count: 257, ..more }));
    assert_eq!(too_many.unwrap_err().reason, Reason::Invalid);

    let blocks: Vec<_> = placements.iter().chain(&further).zip(1..).map(|(at, n)| block(n, &at.disk_ids)).collect();
    let run = Some(BlockRun { blob_id, first_index: 0, blocks: blocks[..256].to_vec(), ..Default::default() });
    call!(rig.leader, CatalogueClient.record_blocks(RecordBlocksRequest { run, drains: 0 })).unwrap();
    assert_eq!(stat(&rig).await, None);
    let object = call!(rig.leader, CatalogueClient.commit_upload(commit(blob_id, &blocks, 256))).unwrap().object;
    call!(rig.leader, CatalogueClient.abort_upload(AbortUploadRequest { blob_id })).unwrap();
    assert_eq!(stat(&rig).await, object);
    let listing = ListObjectsRequest { bucket: BUCKET.into(), prefix: "50%".into(), ..Default::default() };
    assert_eq!(call!(rig.leader, CatalogueClient.list_objects(listing)).unwrap().objects, object.as_slice());
    let buckets = call!(rig.leader, CatalogueClient.list_buckets(ListBucketsRequest {})).unwrap().buckets;
    assert_eq!(buckets, bucket.as_slice());
    let Object { key, size, .. } = object.unwrap();
    let status = rig.status_when(|status| status.warnings.is_empty()).await;
    assert_eq!((status.buckets, status.objects, status.object_bytes), (1, 1, size));

    let removal = |request_id| DeleteBucketRequest { request_id, name: BUCKET.into() };
    assert_eq!(
        call!(rig.leader, CatalogueClient.delete_bucket(removal(2))).unwrap_err().reason,
        Reason::BucketNotEmpty
    );
    call!(rig.leader, CatalogueClient.delete_object(DeleteObjectRequest { request_id: 3, bucket: BUCKET.into(), key }))
        .unwrap();
    assert_eq!(stat(&rig).await, None);
    call!(rig.leader, CatalogueClient.delete_bucket(removal(4))).unwrap();
    let map = call!(rig.leader, CatalogueClient.get_map(GetMapRequest { version_id: blob_id, ..Default::default() }))
        .unwrap();
    assert!(map.runs.into_iter().flat_map(|run| run.blocks).eq(blocks));
    assert_eq!(map.disks, disks);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_leader_repeats_answers_and_frees_space_on_a_disk_that_returns_elsewhere() {
    let mut rig = Rig::start(3).await;
    let created = create_bucket(&rig).await;
    let (stays, leaves) = (rig.node(1, (1, 0)).await.unwrap(), rig.node(2, (2, 0)).await.unwrap());
    let (kept, aborted) = (begin(&rig, BUCKET, 0.0).await.unwrap(), begin(&rig, BUCKET, 0.0).await.unwrap());
    let request = commit(kept.blob_id, &[block(9, &[1, 2])], 0);
    let committed = call!(rig.leader, CatalogueClient.commit_upload(request.clone())).unwrap();

    drop(leaves);
    let status = rig.status_when(|status| maintenance(status).pending_blocks == 1 && !status.nodes[1].up).await;
    call!(rig.leader, CatalogueClient.abort_upload(AbortUploadRequest { blob_id: aborted.blob_id })).unwrap();
    rig.status_when(|_| !stays.deleted().is_empty()).await;

    let old = status.members.iter().find(|member| member.leader).unwrap();
    let at = rig.coordinators.iter().position(|coordinator| coordinator.address == old.address).unwrap();
    rig.coordinators.remove(at).stop().await;
    let status = rig.status_when(|status| status.warnings.iter().any(|line| line.contains(&old.address))).await;
    assert!(status.members.iter().any(|member| member.leader && member.id != old.id));
    assert_eq!(maintenance(&status).pending_deletes, 1);
    assert_eq!(create_bucket(&rig).await, created);
    assert_eq!(call!(rig.leader, CatalogueClient.commit_upload(request)).unwrap(), committed);

    let returned = rig.node(3, (2, 2)).await.unwrap();
    let status = rig.status_when(|status| maintenance(status) == MaintenanceStatus::default()).await;
    assert_eq!(status.nodes.iter().map(|node| node.id).collect::<Vec<_>>(), [1, 3]);
    assert_eq!([stays.deleted(), returned.deleted()], [[(1, aborted.blob_id)], [(2, aborted.blob_id)]]);
    assert_eq!(stat(&rig).await, committed.object);

    call!(rig.leader, ClusterClient.remove_member(RemoveMemberRequest { id: old.id })).unwrap();
    rig.status_when(|status| status.members.len() == 2 && status.warnings.is_empty()).await;
}
