//! Measures a metadata server at 10 million files, 1,000 volumes, 100,000 groups and 1,000 sessions, beside one with a
//! tenth of each. It fails if a target is missed. WEFT_BENCH_DIVISOR makes all of it that many times smaller.

#[path = "../tests/system/support/mod.rs"]
#[allow(dead_code, unused_imports)]
mod support;

#[allow(dead_code)]
mod harness;

use std::process::ExitCode;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use harness::{TURNS, cpu_seconds, median_of, report, seconds, verdict};
use rustix::process::{Resource, Rlimit};
use support::{Cluster, MIB, PATIENCE, RUNTIME, Spec, memory_of};
use tokio::task::JoinSet;
use weft_client::{Attributes, Client, IfExists, Place};
use weft_core::net::{Dialer, MetaLink};
use weft_core::proto::meta_client::MetaClient;
use weft_core::proto::{ROOT_INODE, SessionOptions, SessionReport, SurrenderRequest, WatchRequest};
use weft_storage_node::meta::fill::{FILES_A_DIRECTORY, Volume, fill};

const SPEC: Spec = Spec { metadata_size: "64Gi", ..Spec::mirror() };
const MEMBER: &str = "shared-meta-0";
const SAMPLE: u64 = 4000;
const AT_ONCE: usize = 8;
const REST: Duration = Duration::from_secs(30);
/// The block caches and write buffers of a server with no memory setting.
const CACHES_MIB: f64 = (32 + 4 + 4 * 16) as f64;

/// The first volume has a tenth of the files, and each of the others 9,000.
struct FileSystem {
    cluster: Cluster,
    /// One of each volume but the first.
    clients: Vec<Client>,
    client: Client,
    _mounts: JoinSet<weft_core::Result<()>>,
}

/// What an idle mount asks of the leader.
async fn idle_mount(link: MetaLink, volume: String) -> weft_core::Result<()> {
    let options = SessionOptions { caching: true, volume, ..SessionOptions::default() };
    let id = link.call(PATIENCE, |to| async { MetaClient::new(to).open_session(options.clone()).await }).await?.id;
    let mut watch = WatchRequest { session: id, ..WatchRequest::default() };
    for second in 0u64.. {
        let recalls = link.call(PATIENCE, |to| async move { MetaClient::new(to).watch(watch).await }).await?;
        (watch.term, watch.acknowledged) = (recalls.term, recalls.sequence);
        if recalls.surrender > 0 {
            let surrender =
                SurrenderRequest { session: id, term: recalls.term, sequence: recalls.surrender, abandoned: false };
            link.call(PATIENCE, |to| async move { MetaClient::new(to).surrender(surrender).await }).await?;
        }
        if second.is_multiple_of(5) {
            link.call(PATIENCE, |to| async move {
                MetaClient::new(to).keep_alive(SessionReport { id, traffic: None }).await
            })
            .await?;
        }
    }
    Ok(())
}

fn rate(work: impl AsyncFn() -> weft_core::Result<()>) -> f64 {
    let all = stream::iter(0..SAMPLE).map(|_| work()).buffer_unordered(AT_ONCE).try_collect::<()>();
    SAMPLE as f64 / seconds(|| RUNTIME.block_on(all).unwrap())
}

impl FileSystem {
    fn new(volumes: u64) -> Self {
        let cluster = Cluster::start(SPEC);
        cluster.ok(&["dev", "down"]);
        let volume =
            |nth| Volume { name: format!("v{nth}"), directories: if nth == 0 { volumes } else { 9 }, groups: 100 };
        report("filled in, s", seconds(|| fill(&cluster.disk(MEMBER), (0..volumes).map(volume)).unwrap()));
        cluster.ok(&["dev", "up"]);
        let (config, _runtime, mut mounts) = (cluster.config(), RUNTIME.enter(), JoinSet::new());
        for nth in 0..volumes {
            let link =
                MetaLink::new(Dialer::new(&config.tls.read().unwrap()).unwrap(), &config.metadata_servers).unwrap();
            mounts.spawn(idle_mount(link, format!("v{}", nth.max(1))));
        }
        let client = cluster.client();
        let clients = (1..volumes).map(|nth| client.for_volume(&format!("v{nth}"))).collect();
        Self { client, cluster, clients, _mounts: mounts }
    }

    /// Creations and lookups a second, in volumes and directories chosen at random.
    fn rates(&self) -> [f64; 2] {
        let any =
            || (&self.clients[rand::random_range(0..self.clients.len())], format!("/d{}", rand::random_range(0..9)));
        let create = async || {
            let (client, directory) = any();
            let place = client.place(format!("{directory}/new-{}", rand::random::<u64>()).as_bytes()).await?;
            client.create_file(&place, &Attributes::default(), IfExists::Fail).await.map(drop)
        };
        let look_up = async || {
            let (client, directory) = any();
            client.stat(format!("{directory}/f{}", rand::random_range(0..FILES_A_DIRECTORY)).as_bytes()).await.map(drop)
        };
        [rate(create), rate(look_up)]
    }

    fn percent_of_a_core_at_rest(&self) -> f64 {
        std::thread::sleep(REST);
        let before = cpu_seconds(self.cluster.pid(MEMBER));
        std::thread::sleep(REST);
        (cpu_seconds(self.cluster.pid(MEMBER)) - before) / REST.as_secs_f64() * 100.0
    }

    /// How long it takes, and the 99th percentile of another volume's creations meanwhile, in seconds.
    fn delete_the_large_volume(&self) -> (f64, f64) {
        let bytes = || self.cluster.json::<serde_json::Value>(&["status"])["metadataBytes"].as_u64().unwrap();
        let (mut before, mut waits) = (u64::MAX, Vec::new());
        let create = || {
            let place = Place::new(ROOT_INODE, rand::random::<u64>().to_string().as_bytes());
            self.cluster.block_on(self.client.create_file(&place, &Attributes::default(), IfExists::Fail)).unwrap();
        };
        let time = seconds(|| {
            self.cluster.ok(&["volume", "delete", "--force", "v0"]);
            // It is over when a second's creations outweigh what was removed in it.
            while let Some(now) = Some(bytes()).filter(|now| *now < before) {
                before = now;
                for _ in 0..50 {
                    waits.push(seconds(create));
                    std::thread::sleep(Duration::from_millis(20));
                }
            }
        });
        waits.sort_by(f64::total_cmp);
        (time, waits[waits.len() * 99 / 100])
    }
}

fn main() -> ExitCode {
    let volumes = 1000 / std::env::var("WEFT_BENCH_DIVISOR").map_or(1, |divisor| divisor.parse::<u64>().unwrap());
    println!("one metadata server with {volumes} volumes and sessions, and for each 10,000 files and 100 groups");
    let files = rustix::process::getrlimit(Resource::Nofile);
    rustix::process::setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let large = FileSystem::new(volumes);
    let rest = report("the leader at rest, % of a core", large.percent_of_a_core_at_rest());
    let small = FileSystem::new(volumes / 10);
    let turns = [(); TURNS].map(|()| [&small, &large].map(FileSystem::rates));
    drop(small);
    let shares = [(0, "created"), (1, "looked up")].map(|(nth, verb)| {
        let [few, many] = [0, 1].map(|size| median_of(turns.map(|turn| turn[size][nth])));
        let few = report(&format!("files {verb} a second, at a tenth"), few);
        report(&format!("files {verb} a second"), many) / few
    });
    let (deletion, wait) = large.delete_the_large_volume();
    report("deleting the volume with a tenth of the files, s", deletion);
    report("the 99th percentile of another volume meanwhile, ms", wait * 1000.0);
    let peak =
        report("the peak of memory, MiB", memory_of(large.cluster.pid(MEMBER), "VmHWM").unwrap() as f64 / MIB as f64);
    verdict(&[
        ("creations and lookups keep 80% of their rate at a tenth", shares.iter().all(|share| *share >= 0.8)),
        ("the leader at rest uses under 5% of a core", rest < 5.0),
        ("its memory stays within its caches plus 128 MiB", peak <= CACHES_MIB + 128.0),
        ("the volume is deleted in under 5 minutes", deletion < 300.0),
        ("another volume's 99th percentile stays under 100 ms", wait < 0.1),
    ])
}
