//! A WebDAV client is never refused, and gets a lease once it turns out to be playing.

use std::time::{Duration, Instant};

use capstan_client::admin::reports::ViewingStatus::{self, Copying, Watching};
use tokio::time::sleep;

use crate::{
    cluster::{Cluster, FILM, FILM_PATH, MIB, ROOM_FOR_ONE, TIMEOUT},
    wire,
};

const PATH: &str = "/_dav/media/film.mp4";
/// About a second of the film.
const SECOND: usize = MIB / 4;

async fn with_room_for_one() -> Cluster {
    let cluster = Cluster::start_with(None, |config| (config.link, config.cache_bytes) = (Some(ROOM_FOR_ONE), 0)).await;
    cluster.put_film(&FILM).await;
    cluster
}

async fn statuses(cluster: &Cluster) -> Vec<ViewingStatus> {
    cluster.client.admin().viewers().await.unwrap().viewings.iter().map(|it| it.status()).collect()
}

/// A response for all of the film from some offset.
struct Reader(wire::Reply, usize);

impl Reader {
    async fn open(cluster: &Cluster, offset: usize) -> Self {
        let reply = cluster.get(PATH, &["User-Agent: Kodi/20", &format!("Range: bytes={offset}-")]).await;
        assert_eq!(reply.status, 206);
        Self(reply, offset)
    }

    async fn read(&mut self, count: usize) {
        assert!(self.0.read(count).await == FILM[self.1..][..count]);
        self.1 += count;
    }

    /// Reads at the film's rate until the viewings are as wanted. It fails if the film ends first.
    async fn play_until(&mut self, cluster: &Cluster, wanted: &[ViewingStatus]) {
        let play = async {
            let mut ticks = tokio::time::interval(Duration::from_millis(100));
            loop {
                ticks.tick().await;
                self.read(SECOND / 10).await;
                if statuses(cluster).await == wanted {
                    return;
                }
            }
        };
        tokio::time::timeout(TIMEOUT, play).await.unwrap();
    }
}

#[tokio::test]
async fn a_full_cluster_can_still_be_copied_from() {
    let cluster = with_room_for_one().await;
    let _viewer = cluster.watch("").await;
    assert_eq!(cluster.get(FILM_PATH, &[]).await.status, 503);
    let link = cluster.share("media", "") + "film.mp4";
    for path in [PATH, &link] {
        assert!(cluster.get(path, &[]).await.body().await == *FILM);
    }
}

#[tokio::test]
async fn a_scan_takes_no_room_although_it_reads_as_much_as_a_player() {
    let cluster = with_room_for_one().await;
    Reader::open(&cluster, 0).await.read(2 * SECOND).await;
    // The scan's pace is judged before this player's is, and it would keep the only lease for minutes.
    sleep(Duration::from_millis(500)).await;
    let mut player = Reader::open(&cluster, 0).await;
    player.play_until(&cluster, &[Watching]).await;
    assert_eq!(cluster.get(FILM_PATH, &[]).await.status, 503);
}

#[tokio::test]
async fn a_player_keeps_its_lease_when_it_seeks_on_a_second_connection_and_refills_its_buffer() {
    let cluster = with_room_for_one().await;
    let mut first = Reader::open(&cluster, 0).await;
    first.play_until(&cluster, &[Watching]).await;
    let mut second = Reader::open(&cluster, 5 * MIB).await;
    second.read(6 * MIB).await;
    // The first connection stays open and unread. The lease must outlast a judgement of the second's pace.
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(5) || statuses(&cluster).await != [Copying, Watching] {
        assert_eq!(cluster.get(FILM_PATH, &[]).await.status, 503, "a rival took the player's place");
        assert!(began.elapsed() < TIMEOUT, "the lease stayed with the first connection");
        sleep(Duration::from_millis(50)).await;
    }
    second.read(MIB).await;
}
