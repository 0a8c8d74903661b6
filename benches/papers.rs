//! The experiments of Bigelow's dissertation, with the real engine on simulated disks and time.

#[path = "support/chart.rs"]
mod chart;
mod support;

use std::{process::ExitCode, time::Duration};

use chart::{Plot, publish};
use forebay_engine::{
    Effort, NewPool, Pool, RingOrder, Selection, StreamStatus, Timestamp, simulation::Model,
};
use support::{
    median,
    shared::plant::{GB, MB, MIB, Plant, reserved, stream},
    verdict,
};

/// Holds 80 MB, as his does: sixteen of his 5 MB elements.
const CHUNK_BYTES: u64 = (80 * MB + (64 << 10)) / 4096 * 4096;

fn main() -> ExitCode {
    support::run(&[
        ("elements", elements),
        ("demand", demand),
        ("cycles", cycles),
        ("chunks", chunks),
        ("orders", orders),
        ("cluster", cluster),
        ("lwa", lwa),
    ])
}

/// The first 1.5 TB of his 2 TB disk.
fn whole_disk(chunk_bytes: u64) -> Plant {
    let plant =
        Plant::new(1, &[(1500 * GB, Model::mechanical(135 * MB, 90 * MB))], Some(chunk_bytes));
    plant.idle().profile(Effort::Usual, |_, _| true).unwrap();
    plant
}

/// 10 GB of that disk, where it does 115 MB/s and seeks are short.
fn small_region() -> Plant {
    let mut model = Model::mechanical(115 * MB, 115 * MB);
    model.full_seek = model.full_seek.mul_f64((10.0f64 / 2000.0).sqrt());
    Plant::new(1, &[(10 * GB, model)], Some(CHUNK_BYTES))
}

/// What the disks did over a stretch of time.
struct Stretch {
    /// In MB/s, of the stream's payload and of what readers got.
    written: f64,
    read: f64,
    /// The share of the time in which bytes were moving.
    used: f64,
}

fn observe(plant: &Plant, pool: &Pool, element_bytes: usize, seconds: f64) -> Stretch {
    let totals = || {
        let status = pool.status().unwrap();
        let read: u64 = status.devices.iter().map(|device| device.read_bytes).sum();
        let transferring: Duration = plant.disks.iter().map(|disk| disk.transferring()).sum();
        let written = status.streams[0].received * element_bytes as u64;
        [
            written as f64 / 1e6,
            read as f64 / 1e6,
            transferring.as_secs_f64() / plant.disks.len() as f64,
        ]
    };
    let before = totals();
    plant.sleep(pool, seconds);
    let after = totals();
    let [written, read, used] = [0, 1, 2].map(|at| (after[at] - before[at]) / seconds);
    Stretch { written, read, used }
}

fn is_unharmed(pool: &Pool) -> bool {
    let StreamStatus { dropped, late, .. } = stream(pool, "s");
    if dropped + late > 0 {
        println!("  {dropped} elements were dropped, and {late} chunks were late");
    }
    dropped + late == 0
}

/// Figure 4.4.
fn elements() -> bool {
    let run = |power: u32| {
        let (plant, element_bytes) = (small_region(), 1 << power);
        let pool = plant.run(&[reserved("s", 100 * MB)], 2, element_bytes);
        let _reads = plant.simulation.browse(&pool, "s", None, 2).unwrap();
        plant.sleep(&pool, 100.0);
        (f64::from(power), observe(&plant, &pool, element_bytes, 1000.0), is_unharmed(&pool))
    };
    let runs: Vec<_> = (12..=24).map(run).collect();
    let mut plot = Plot::new(
        "Element size, 4 KiB to 16 MiB (simulated 115 MB/s disk)",
        "log2 of the element's bytes",
        "MB/s",
    );
    plot.line("written", runs.iter().map(|(power, stretch, _)| (*power, stretch.written)));
    plot.line("read", runs.iter().map(|(power, stretch, _)| (*power, stretch.read)));
    plot.line(
        "both",
        runs.iter().map(|(power, stretch, _)| (*power, stretch.written + stretch.read)),
    );
    publish("element-size", &plot);
    let least =
        |of: fn(&Stretch) -> f64| runs.iter().map(|run| of(&run.1)).fold(f64::MAX, f64::min);
    let (written, read, both) =
        (least(|s| s.written), least(|s| s.read), least(|s| s.written + s.read) / 115.0);
    let what = format!(
        "at every size, at least {written:.1} MB/s written and {read:.1} read: {both:.3} of the disk, target 0.99 and no loss"
    );
    verdict(both >= 0.99 && runs.iter().all(|run| run.2), &what)
}

/// Figure 4.5.
fn demand() -> bool {
    let run = |asked: u64| {
        let plant = small_region();
        let pool = plant.run(&[reserved("s", 70 * MB)], 2, 5_000_000);
        plant.sleep(&pool, 100.0);
        let _reads =
            (asked > 0).then(|| plant.simulation.browse(&pool, "s", Some(asked * MB), 2).unwrap());
        (asked as f64, observe(&plant, &pool, 5_000_000, 2000.0), is_unharmed(&pool))
    };
    let runs: Vec<_> = (0..=60).step_by(4).map(run).collect();
    let mut plot = Plot::new(
        "Rising demand for reads (simulated 115 MB/s disk)",
        "reads asked for, MB/s",
        "MB/s",
    );
    plot.line("written", runs.iter().map(|(asked, stretch, _)| (*asked, stretch.written)));
    plot.line("read", runs.iter().map(|(asked, stretch, _)| (*asked, stretch.read)));
    publish("read-demand", &plot);
    let is_served = runs
        .iter()
        .all(|(asked, stretch, is_unharmed)| *is_unharmed && stretch.read >= asked.min(44.0) - 0.1);
    verdict(
        is_served,
        &format!(
            "70 MB/s is written throughout, and reads follow demand up to {:.1} MB/s, target 44",
            runs[runs.len() - 1].1.read
        ),
    )
}

/// Runs 80 MB/s with random reads, and now and then holds a random part of the past for a while.
fn cycle(plant: &Plant, cycles: u64) -> (Vec<Stretch>, bool) {
    const STEP_SECONDS: u64 = 250;
    let pool = plant.run(&[reserved("s", 80 * MB)], 2, 5_000_000);
    let (_reads, mut rng) =
        (plant.simulation.browse(&pool, "s", None, 2).unwrap(), fastrand::Rng::with_seed(1));
    let step = |number: u64| {
        let stretch = observe(plant, &pool, 5_000_000, STEP_SECONDS as f64);
        let past = rng.i64(1..=(number + 1).min(60) as i64 * STEP_SECONDS as i64 - 5);
        let at = |seconds: i64| {
            Some(
                Timestamp::from_unix_nanos(
                    plant.simulation.now().unix_nanos() + seconds * 1_000_000_000,
                )
                .into(),
            )
        };
        let mut selection = Selection::stream("s");
        (selection.from, selection.to) = (at(-past), at(-past + rng.i64(1..60)));
        let hold = pool.hold(
            &format!("h{number}"),
            &selection,
            Some(Duration::from_secs(rng.u64(1000..20_000))),
        );
        assert!(hold.is_ok_and(|hold| hold.bytes > 0));
        stretch
    };
    let stretches = (0..cycles * 1500 * GB / (80 * MB) / STEP_SECONDS).map(step).collect();
    (stretches, is_unharmed(&pool))
}

/// Figure 4.6.
fn cycles() -> bool {
    let (stretches, is_unharmed) = cycle(&whole_disk(CHUNK_BYTES), 2);
    let mut plot = Plot::new(
        "Two cycles with random holds and reads (simulated 1.5 TB disk)",
        "data written, TB",
        "MB/s",
    );
    let position = |at: usize| 3.0 * (at + 1) as f64 / stretches.len() as f64;
    plot.line(
        "written",
        stretches.iter().enumerate().map(|(at, stretch)| (position(at), stretch.written)),
    );
    plot.line(
        "read",
        stretches.iter().enumerate().map(|(at, stretch)| (position(at), stretch.read)),
    );
    publish("two-cycles", &plot);
    let mean =
        |of: fn(&Stretch) -> f64| stretches.iter().map(of).sum::<f64>() / stretches.len() as f64;
    let (written, read, used) = (mean(|s| s.written), mean(|s| s.read), mean(|s| s.used));
    verdict(
        is_unharmed && used >= 0.99,
        &format!(
            "{written:.1} MB/s written and {read:.1} read, with bytes moving {used:.4} of the time, target 0.99 and no loss"
        ),
    )
}

/// Figure 4.7.
fn chunks() -> bool {
    let (mut quartiles, mut all_unharmed) = (Vec::new(), true);
    for mebibytes in [8, 12, 16, 24, 32, 48, 64, 96, 128] {
        let plant = whole_disk(mebibytes * MIB);
        let plan = plant.plan(&[reserved("s", 80 * MB)]);
        if !plan.streams[0].admitted {
            println!("  {mebibytes} MiB is refused: {}", plan.streams[0].reason);
            continue;
        }
        let (stretches, is_unharmed) = cycle(&plant, 1);
        let mut reads: Vec<_> = stretches.iter().map(|stretch| stretch.read).collect();
        reads.sort_by(f64::total_cmp);
        println!(
            "  {mebibytes} MiB leaves a median of {:.1} MB/s for reads",
            median(reads.clone())
        );
        quartiles
            .push((mebibytes as f64, [3, 2, 1].map(|quarter| reads[quarter * reads.len() / 4])));
        all_unharmed &= is_unharmed;
    }
    let mut plot = Plot::new(
        "Reads beside 80 MB/s of writes, by chunk size (simulated 1.5 TB disk)",
        "chunk, MiB",
        "MB/s",
    );
    for (at, name) in ["upper quartile", "median", "lower quartile"].into_iter().enumerate() {
        plot.line(name, quartiles.iter().map(|(size, reads)| (*size, reads[at])));
    }
    publish("chunk-size", &plot);
    verdict(all_unharmed, "every chunk size that is admitted loses nothing")
}

fn array(disks: &[(u64, Model)], parity: u8, chunk_bytes: u64, ring_order: RingOrder) -> Plant {
    let mut new = NewPool::new(Vec::new());
    (new.parity, new.chunk_bytes, new.ring_order) = (parity, Some(chunk_bytes), ring_order);
    Plant::with(1, disks, &new)
}

/// Captures `rate` beside greedy readers of every disk, and returns `steps` stretches of `seconds` in all.
fn beside_readers(plant: &Plant, rate: u64, seconds: f64, steps: usize) -> (Vec<Stretch>, bool) {
    let depth = 2 * plant.disks.len();
    let pool = plant.run(&[reserved("s", rate)], 4 * depth as u64, 5_000_000);
    plant.sleep(&pool, 30.0);
    let _reads = plant.simulation.browse(&pool, "s", None, depth).unwrap();
    (
        (0..steps).map(|_| observe(plant, &pool, 5_000_000, seconds / steps as f64)).collect(),
        is_unharmed(&pool),
    )
}

fn curve(stretches: &[Stretch], of: fn(&Stretch) -> f64) -> impl Iterator<Item = (f64, f64)> {
    stretches
        .iter()
        .zip(1..)
        .map(move |(stretch, step)| (f64::from(step) / stretches.len() as f64, of(stretch)))
}

/// The mean of the reads, and their standard deviation over it.
fn steadiness(stretches: &[Stretch]) -> (f64, f64) {
    let mean = |of: &dyn Fn(f64) -> f64| {
        stretches.iter().map(|stretch| of(stretch.read)).sum::<f64>() / stretches.len() as f64
    };
    let average = mean(&|read| read);
    (average, mean(&|read| (read - average).powi(2)).sqrt() / average)
}

/// Figures 6.2 to 6.5.
fn orders() -> bool {
    let (mut plot, mut results) = (
        Plot::new(
            "Reads beside 4+1 at 80 MB/s a disk, by ring order (simulated)",
            "cycles",
            "MB/s",
        ),
        Vec::new(),
    );
    for order in [RingOrder::Same, RingOrder::Shifted, RingOrder::Reversed, RingOrder::Both] {
        let plant = array(
            &vec![(1500 * GB, Model::mechanical(135 * MB, 90 * MB)); 5],
            1,
            CHUNK_BYTES,
            order,
        );
        let (stretches, is_unharmed) = beside_readers(&plant, 320 * MB, 1500e9 / 80e6, 60);
        let (mean, deviation) = steadiness(&stretches);
        println!(
            "  {order:?}: reads average {mean:.1} MB/s, and deviate by {:.1}%",
            100.0 * deviation
        );
        plot.line(&format!("{order:?}").to_lowercase(), curve(&stretches, |stretch| stretch.read));
        results.push((deviation, order, is_unharmed));
    }
    publish("ring-orders", &plot);
    results.sort_by(|a, b| a.0.total_cmp(&b.0));
    let what = format!(
        "no order loses anything, and the steadiest is {:?}; the default is {:?}",
        results[0].1,
        RingOrder::default()
    );
    verdict(results.iter().all(|result| result.2) && results[0].1 == RingOrder::default(), &what)
}

/// Section 6.3.2: 69 disks of one model, no two alike.
fn cluster() -> bool {
    let mut rng = fastrand::Rng::with_seed(1);
    let disk =
        |_| (rng.u64(145..155) * GB, Model::mechanical(rng.u64(62..74) * MB, rng.u64(52..58) * MB));
    let disks: Vec<_> = (0..69).map(disk).collect();
    let (mut plot, mut is_met) =
        (Plot::new("69 unequal disks at 50 MB/s each (simulated)", "cycles", "MB/s"), true);
    for order in [RingOrder::Same, RingOrder::default()] {
        let (stretches, is_unharmed) =
            beside_readers(&array(&disks, 0, CHUNK_BYTES, order), 69 * 50 * MB, 150e9 / 50e6, 40);
        let (name, (mean, deviation)) =
            (format!("{order:?}").to_lowercase(), steadiness(&stretches));
        plot.line(&format!("{name}: written"), curve(&stretches, |stretch| stretch.written));
        plot.line(&format!("{name}: read"), curve(&stretches, |stretch| stretch.read));
        let what = format!(
            "{name}: {:.0} MB/s written, target 3450 and no loss; reads average {mean:.0} MB/s, and deviate by {:.1}%",
            median(stretches.iter().map(|s| s.written)),
            100.0 * deviation
        );
        is_met &= verdict(is_unharmed, &what);
    }
    publish("69-disks", &plot);
    is_met
}

/// The Long Wavelength Array's 3.75 GB/s, with one disk that dies and one that hangs for good.
fn lwa() -> bool {
    let plant = array(
        &vec![(100 * GB, Model::mechanical(220 * MB, 110 * MB)); 46],
        2,
        64 * MIB,
        RingOrder::default(),
    );
    let mut lwa = reserved("s", 3750 * MB);
    lwa.survives_failures = true;
    let plan = plant.plan(std::slice::from_ref(&lwa));
    let pool = plant.run(&[lwa], 200, 1_000_000);
    let _reads = plant.simulation.browse(&pool, "s", None, 48).unwrap();
    let step = |step: u32| {
        match step {
            40 => plant.disks[7].set_dead(true),
            50 => plant.simulation.stall(&plant.disks[30], Duration::from_secs(1_000_000)),
            _ => {}
        }
        (f64::from(step + 1) * 20.0, observe(&plant, &pool, 1_000_000, 20.0))
    };
    let stretches: Vec<_> = (0..120).map(step).collect();
    let mut plot = Plot::new(
        "3.75 GB/s on 46 disks; one dies at 800 s and one hangs at 1,000 s (simulated)",
        "seconds",
        "MB/s",
    );
    plot.line("captured", stretches.iter().map(|(time, stretch)| (*time, stretch.written)));
    plot.line("read", stretches.iter().map(|(time, stretch)| (*time, stretch.read)));
    publish("lwa", &plot);
    let (status, stripe) = (pool.status().unwrap(), &plan.streams[0]);
    let failed = status
        .devices
        .iter()
        .filter(|device| device.state == forebay_engine::DeviceState::Failed)
        .count();
    let (dropped, gaps) = (status.streams[0].dropped, status.streams[0].gaps.len());
    let what = format!(
        "{}+{} with {:.1} GB of buffers and {failed} disks failed: {dropped} elements dropped and {gaps} gaps, target none",
        stripe.stripe_data,
        stripe.stripe_parity,
        status.memory_bytes as f64 / 1e9,
    );
    verdict(failed == 2 && dropped == 0 && gaps == 0, &what)
}
