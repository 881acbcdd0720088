//! Several real mounts, under models of their kernels, against the real leases and state machine, in simulated time.
//!
//! A seed chooses the delays and the faults: lost messages, elections, partitions that outlast a lease or a session,
//! and kills at any write to the intent log. Programs on each mount check what they read against what was acknowledged.

mod caches;
mod kernel;
mod leader;
mod process;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use weft_core::limits::LEASE_TIME;
use weft_core::proto::DEFAULT_VOLUME;
use weft_core::proto::lock::Mode;
use weft_core::{Code, Result};

use self::kernel::{File, Mount};
use self::leader::World;
use self::process::Node;
use crate::meta::state::{audit, query};

const MOUNTS: usize = 3;

#[derive(Clone, Copy, Debug)]
struct Plan {
    seed: u64,
    length: Duration,
    /// Lost messages, elections and partitions.
    has_faults: bool,
    has_kills: bool,
    /// Only a mount with locks, or with an exclusive creation, can be fenced.
    has_locks: bool,
}

/// How far a mount has got with a number that it counts up.
#[derive(Default)]
struct Progress {
    begun: Cell<u64>,
    committed: Cell<u64>,
}

#[derive(Default)]
struct Programs {
    /// Each mount has its own eight bytes of the file `slots`.
    slot: Progress,
    /// It has two numbers in the one page of the file `mapped`, with the others' between them.
    mapped: Progress,
    /// It replaces its file `published-N`.
    published: Progress,
    /// It makes and removes its names `N-K`. The count is of those that it has removed.
    removed: Progress,
    /// The file `counter-N` is its own lock.
    counted: Progress,
    /// Its records in the file `log`, each with whether that must be stored.
    appended: RefCell<Vec<(u32, bool)>>,
}

struct Run {
    plan: Plan,
    world: Arc<World>,
    mounts: Vec<Arc<Mount>>,
    programs: [Programs; MOUNTS],
    end: Cell<Instant>,
    counted: Progress,
    checks: Cell<usize>,
}

fn number_at(bytes: &[u8], nth: usize) -> u64 {
    bytes.get(8 * nth..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

impl Run {
    /// Does something again and again, with pauses that are sometimes longer than every timeout.
    async fn repeat(&self, mut step: impl AsyncFnMut() -> Result<()>) {
        while Instant::now() < self.end.get() {
            let started = Instant::now();
            if let Err(failure) = step().await {
                assert!(self.plan.has_faults && self.plan.has_locks, "{:?}: {failure}", self.plan);
            }
            let is_calm = !self.plan.has_faults && !self.plan.has_kills;
            assert!(!is_calm || started.elapsed() < LEASE_TIME, "{:?}: mounts waited for each other", self.plan);
            let limit = if self.world.below(8) == 0 { 6000 } else { 300 };
            sleep(Duration::from_millis(self.world.below(limit))).await;
        }
    }

    fn check(&self, what: &str, found: u64, at_least: u64, progress: &Progress) {
        self.checks.set(self.checks.get() + 1);
        let range = at_least..=progress.begun.get();
        assert!(range.contains(&found), "{:?}: {what} gave {found}, not {range:?}", self.plan);
    }

    async fn with_file<T>(&self, own: usize, name: &str, work: impl AsyncFnOnce(File) -> Result<T>) -> Result<T> {
        let file = self.mounts[own].open(name, true).await?;
        let done = work(file).await;
        self.mounts[own].close(file).await.and(done)
    }

    async fn write_slot(&self, own: usize) -> Result<()> {
        let (mount, slot) = (&self.mounts[own], &self.programs[own].slot);
        let work = async |file| {
            for _ in 0..=self.world.below(3) {
                slot.begun.set(slot.begun.get() + 1);
                mount.write(file, Some(8 * own as u64), &slot.begun.get().to_le_bytes()).await?;
                let read = if self.world.below(2) == 0 {
                    mount.read_direct(file).await
                } else {
                    mount.read_cached(file).await
                };
                if mount.sync(file).await.is_ok() {
                    self.check("a read of an own write", number_at(&read?, own), slot.begun.get(), slot);
                    slot.committed.set(slot.begun.get());
                }
            }
            Ok(())
        };
        self.with_file(own, "slots", work).await
    }

    async fn store_in_mapping(&self, own: usize) -> Result<()> {
        let (mount, progress) = (&self.mounts[own], &self.programs[own].mapped);
        let work = async |file| {
            for _ in 0..=self.world.below(3) {
                let before = self.programs.each_ref().map(|it| it.mapped.committed.get());
                let bytes = mount.read_direct(file).await?;
                for (nth, owner) in (0..2 * MOUNTS).map(|nth| (nth, nth % MOUNTS)) {
                    self.check("a mapped number", number_at(&bytes, nth), before[owner], &self.programs[owner].mapped);
                }
                progress.begun.set(progress.begun.get() + 1);
                for nth in [own, own + MOUNTS] {
                    mount.store(file, 8 * nth, &progress.begun.get().to_le_bytes()).await?;
                }
                sleep(Duration::from_millis(self.world.below(200))).await;
                mount.clean_page(file).await;
                sleep(Duration::from_millis(self.world.below(700))).await;
                match mount.msync(file).await {
                    Ok(()) => progress.committed.set(progress.begun.get()),
                    // Another mount has written while this one was away. Its page may be clean with what was lost.
                    Err(_) if !self.mappings_are_current() => mount.node.caches.drop_page(file.inode).await,
                    Err(failure) => return Err(failure),
                }
            }
            Ok(())
        };
        let file = mount.open("mapped", true).await?;
        let done = work(file).await;
        mount.clean_page(file).await;
        mount.close(file).await.and(done)
    }

    /// Nothing can reach a mapping while its mount is cut off, or has no process.
    fn mappings_are_current(&self) -> bool {
        !self.plan.has_faults && !self.plan.has_kills
    }

    async fn read_slots(&self, own: usize, file: File) -> Result<()> {
        let (mount, before) = (&self.mounts[own], self.programs.each_ref().map(|it| it.slot.committed.get()));
        let bytes = match self.world.below(3) {
            0 if self.mappings_are_current() => mount.read_page(file).await,
            1 => mount.read_direct(file).await,
            _ => mount.read_cached(file).await,
        }?;
        (0..MOUNTS).for_each(|nth| self.check("a slot", number_at(&bytes, nth), before[nth], &self.programs[nth].slot));
        Ok(())
    }

    async fn publish(&self, own: usize) -> Result<()> {
        let (mount, progress) = (&self.mounts[own], &self.programs[own].published);
        progress.begun.set(progress.begun.get() + 1);
        let name = format!("new-{own}-{}", progress.begun.get());
        let file = mount.create(&name, self.plan.has_locks).await?;
        let written = mount.write(file, Some(0), &progress.begun.get().to_le_bytes()).await;
        // Like a shell, it does not look at what close says.
        let _ = mount.close(file).await;
        written?;
        mount.rename(&name, &format!("published-{own}")).await?;
        progress.committed.set(progress.begun.get());
        Ok(())
    }

    async fn read_published_by(&self, own: usize, other: usize) -> Result<()> {
        let mount = &self.mounts[own];
        let (progress, before) = (&self.programs[other].published, self.programs[other].published.committed.get());
        let found = match mount.open(&format!("published-{other}"), false).await {
            Err(failure) if failure.code() == Code::NotFound => 0,
            // A file can be deleted under a mount that is away.
            Err(failure) if failure.code() == Code::Stale && !self.mappings_are_current() => return Ok(()),
            file => {
                let (file, pause) = (file?, self.world.below(400));
                sleep(Duration::from_millis(pause)).await;
                let read = mount.read_cached(file).await;
                mount.close(file).await?;
                if read.as_ref().is_err_and(|failure| failure.code() == Code::Stale) && self.plan.has_faults {
                    return Ok(());
                }
                number_at(&read?, 0)
            }
        };
        self.check("a replaced file", found, before, progress);
        Ok(())
    }

    async fn make_and_remove(&self, own: usize) -> Result<()> {
        let (mount, progress) = (&self.mounts[own], &self.programs[own].removed);
        progress.begun.set(progress.begun.get() + 1);
        let (name, other) = (format!("{own}-{}", progress.begun.get()), &self.mounts[(own + 1) % MOUNTS]);
        let looks = || self.world.below(6) == 0;
        assert!(!looks() || other.lookup(&name, false).await?.is_none());
        // Its kernel then lingers with a name whose creation may be deferred.
        assert!(!looks() || other.lookup(&format!("{own}-{}", progress.begun.get() + 1), false).await?.is_none());
        let file = mount.create(&name, false).await?;
        // A deferred change is seen at once, unless its mount is cut off.
        assert!(!looks() || other.lookup(&name, false).await?.is_some() || self.plan.has_faults, "{:?}", self.plan);
        mount.close(file).await?;
        assert!(!looks() || other.lookup(&name, false).await?.is_some(), "{:?}", self.plan);
        mount.unlink(&name).await?;
        assert!(!looks() || other.lookup(&name, false).await?.is_none() || self.plan.has_faults, "{:?}", self.plan);
        progress.committed.set(progress.committed.get() + 1);
        Ok(())
    }

    async fn append(&self, own: usize, tail: File) -> Result<()> {
        let (mount, records) = (&self.mounts[own], &self.programs[own].appended);
        let (first, may_be_fenced) = (records.borrow().len(), self.plan.has_faults && self.plan.has_locks);
        let work = async |file| {
            for _ in 0..=self.world.below(4) {
                let record = (records.borrow().len() * MOUNTS + own) as u32;
                records.borrow_mut().push((record, !may_be_fenced));
                mount.write(file, None, &record.to_le_bytes()).await?;
                sleep(Duration::from_millis(self.world.below(500))).await;
            }
            Ok(())
        };
        self.with_file(own, "log", work).await?;
        records.borrow_mut()[first..].iter_mut().for_each(|(_, is_stored)| *is_stored = true);
        let size = self.mounts[0].size_without_asking(tail.inode);
        assert!(!self.mappings_are_current() || size >= 4 * records.borrow().len() as u64, "{:?}", self.plan);
        Ok(())
    }

    /// Only the unlock publishes the count.
    async fn count_under_lock(&self, own: usize) -> Result<()> {
        let mount = &self.mounts[own];
        let count = async |lock, counter| {
            mount.flock(lock, Mode::Exclusive).await?;
            let (before, count) = (self.counted.committed.get(), number_at(&mount.read_direct(counter).await?, 0));
            sleep(Duration::from_millis(self.world.below(50))).await;
            self.counted.begun.set(self.counted.begun.get() + 1);
            mount.write(counter, Some(0), &(count + 1).to_le_bytes()).await?;
            self.check("the counter", count, before, &self.counted);
            mount.flock(lock, Mode::Unlocked).await?;
            sleep(Duration::from_millis(self.world.below(200))).await;
            Ok(())
        };
        let locked = async |lock| self.with_file(own, "counter", async |counter| count(lock, counter).await).await;
        self.with_file(own, "lock", locked).await?;
        self.counted.committed.set(self.counted.committed.get() + 1);
        Ok(())
    }

    /// Mostly one mount uses each of these files, so its locks are under a cover when another comes.
    async fn count_under_own_lock(&self, own: usize) -> Result<()> {
        let (mount, nth) = (&self.mounts[own], if self.world.below(12) == 0 { (own + 1) % MOUNTS } else { own });
        let progress = &self.programs[nth].counted;
        let count = async |file| {
            let mut pause = Some(self.world.below(2200));
            for _ in 0..=self.world.below(6) {
                mount.flock(file, Mode::Exclusive).await?;
                let (before, count) = (progress.committed.get(), number_at(&mount.read_direct(file).await?, 0));
                self.check("a counter", count, before, progress);
                sleep(Duration::from_millis(self.world.below(50))).await;
                progress.begun.set(progress.begun.get() + 1);
                mount.write(file, Some(0), &(count + 1).to_le_bytes()).await?;
                mount.flock(file, Mode::Unlocked).await?;
                mount.sync(file).await?;
                progress.committed.set(progress.committed.get() + 1);
                sleep(Duration::from_millis(pause.take().unwrap_or(10))).await;
            }
            Ok(())
        };
        self.with_file(own, &format!("counter-{nth}"), count).await
    }

    async fn cause_faults(&self) {
        while self.plan.has_faults && Instant::now() < self.end.get() {
            sleep(Duration::from_millis(self.world.below(12_000))).await;
            let node = &self.mounts[self.world.below(MOUNTS as u64) as usize].node;
            match self.world.below(4) {
                0 => self.world.elect(),
                _ if Instant::now() < *node.cut_off_until.lock() + LEASE_TIME => {}
                kind => {
                    *node.cut_off_until.lock() = Instant::now() + Duration::from_secs([2, 8, 40][kind as usize - 1]);
                    // The leader is cut off with it.
                    if self.world.below(2) == 0 {
                        self.world.elect();
                    }
                }
            }
        }
    }

    async fn run_programs(&self, own: usize, tail: File) {
        let slots = self.mounts[own].open("slots", false).await.unwrap();
        tokio::join!(
            biased;
            self.repeat(async || self.write_slot(own).await),
            self.repeat(async || self.read_slots(own, slots).await),
            self.repeat(async || self.store_in_mapping(own).await),
            self.repeat(async || self.publish(own).await),
            self.repeat(async || self.read_published_by(own, self.world.below(MOUNTS as u64) as usize).await),
            self.repeat(async || self.make_and_remove(own).await),
            self.repeat(async || self.append(own, tail).await),
            self.repeat(async || if self.plan.has_locks { self.count_under_lock(own).await } else { Ok(()) }),
        );
        self.mounts[own].close(slots).await.unwrap();
    }

    /// Each mount in turn has a file cached when it goes to rest, and another replaces that file meanwhile.
    async fn rest_and_wake(&self) {
        for own in (1..MOUNTS).cycle().take(4) {
            self.read_published_by(own, 0).await.unwrap();
            sleep(Duration::from_secs(7 + self.world.below(50))).await;
            if self.world.below(3) == 0 {
                self.world.elect();
            }
            let started = Instant::now();
            self.publish(0).await.unwrap();
            self.read_published_by(own, 0).await.unwrap();
            self.write_slot(own).await.unwrap();
            assert!(started.elapsed() < LEASE_TIME, "{:?}: a mount at rest was waited for", self.plan);
        }
    }

    /// Each mount mostly keeps to its own files, so it has delegations when another comes.
    async fn run_apart(&self, own: usize) {
        tokio::join!(
            biased;
            self.repeat(async || if self.plan.has_locks { self.count_under_own_lock(own).await } else { Ok(()) }),
            self.repeat(async || if own == 0 { self.make_and_remove(own).await } else { Ok(()) }),
            self.repeat(async || if own == 0 { self.write_slot(own).await } else { Ok(()) }),
            self.repeat(async || {
                // The others come when the first is cut off, which is when it cannot defend its page.
                let is_away = Instant::now() < *self.mounts[0].node.cut_off_until.lock();
                if own == 0 || is_away { self.store_in_mapping(own).await } else { Ok(()) }
            }),
        );
    }

    async fn check_the_end(&self) {
        let mount = &self.mounts[0];
        let read = async |name| self.with_file(0, name, async |file| mount.read_direct(file).await).await.unwrap();
        let (log, counter) = (read("log").await, number_at(&read("counter").await, 0));
        self.check("the counter at the end", counter, self.counted.committed.get(), &self.counted);
        for (own, programs) in self.programs.iter().enumerate() {
            let stored = log.as_chunks().0.iter().map(|record| u32::from_le_bytes(*record));
            let stored = Vec::from_iter(stored.filter(|record| *record as usize % MOUNTS == own));
            assert!(stored.is_sorted_by(|one, next| one < next), "{:?}: {stored:?}", self.plan);
            let lost = programs.appended.borrow().iter().copied().find(|it| it.1 && !stored.contains(&it.0));
            assert_eq!(lost, None, "{:?}", self.plan);
        }
        let rows = self.world.rows.lock();
        audit::audit(&*rows, &mut |complaint| panic!("{:?}: {complaint}", self.plan)).unwrap();
        assert!(query::volume(&*rows, DEFAULT_VOLUME).unwrap().inodes > 4 && self.checks.get() > 50, "{:?}", self.plan);
    }
}

async fn run(plan: Plan) {
    let world = World::new(plan.seed);
    tokio::spawn(world.clone().expire_sessions());
    let mounts = Vec::from_iter((0..MOUNTS).map(|_| {
        let (caches, log, cut_off_until) = (Default::default(), Mutex::default(), Mutex::new(Instant::now()));
        let mount =
            Mount::new(Node { world: world.clone(), caches, log, cut_off_until, loses_messages: plan.has_faults });
        tokio::spawn(mount.clone().keep_serving(plan.has_kills));
        mount
    }));
    for name in ["slots", "log", "lock", "counter", "counter-0", "counter-1", "counter-2"] {
        mounts[0].close(mounts[0].create(name, false).await.unwrap()).await.unwrap();
    }
    let mapped = mounts[0].create("mapped", false).await.unwrap();
    mounts[0].write(mapped, Some(0), &[0; 16 * MOUNTS]).await.and(mounts[0].close(mapped).await).unwrap();
    let (tail, end) = (mounts[0].open("log", false).await.unwrap(), Cell::new(Instant::now() + plan.length));
    let run =
        Run { plan, world, mounts, programs: Default::default(), end, counted: Progress::default(), checks: 0.into() };
    tokio::join!(biased; join_all((0..MOUNTS).map(|own| run.run_programs(own, tail))), run.cause_faults());
    run.end.set(Instant::now() + 2 * plan.length);
    tokio::join!(biased; join_all((0..MOUNTS).map(|own| run.run_apart(own))), run.cause_faults());
    if !plan.has_faults && !plan.has_kills {
        run.rest_and_wake().await;
    }
    run.check_the_end().await;
}

/// `WEFT_MODEL_SEEDS` runs more of them.
fn run_seeds(has_faults: bool, has_kills: bool) {
    for seed in 0..std::env::var("WEFT_MODEL_SEEDS").map_or(4, |count| count.parse().unwrap()) {
        let length = Duration::from_secs(if has_faults { 90 } else { 30 });
        let plan = Plan { seed, length, has_faults, has_kills, has_locks: seed % 2 == 1 };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(async { timeout(20 * length, run(plan)).await }).unwrap_or_else(|_| panic!("{plan:?} hangs"));
    }
}

#[test]
fn mounts_are_coherent_and_never_wait_out_a_lease() {
    run_seeds(false, false);
}

#[test]
fn a_kill_at_any_moment_loses_nothing_and_repeats_nothing() {
    run_seeds(false, true);
}

#[test]
fn only_a_fenced_mount_loses_writes_through_lost_messages_elections_and_expiry() {
    run_seeds(true, false);
}

#[test]
fn kills_and_faults_together_change_nothing_of_that() {
    run_seeds(true, true);
}
