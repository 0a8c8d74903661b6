//! Promise 1 for elements that pack badly, on a pool whose time and space are fully booked.

use std::time::Duration;

use fastrand::Rng;
use forebay_engine::{
    Format, NewPool, Plan, Pool, StreamOptions,
    simulation::{Load, Model},
};

use crate::{
    rig::Replay,
    support::{
        plant::{MB, MIB, Plant, options, reserved, stream},
        secrets::KeyFile,
    },
};

const KIB: u64 = 1 << 10;
/// A chunk's header, and enough for the descriptors and trailers of a chunk of up to 1 MiB.
const UNUSABLE_BYTES: u64 = 4096 + 2048;

fn admits(plan: &Plan) -> bool {
    plan.streams.iter().all(|stream| stream.admitted)
}

/// The greatest number up to `most` that fits.
fn greatest(most: u64, fits: impl Fn(u64) -> bool) -> u64 {
    let (mut low, mut high) = (0, most);
    while low < high {
        let middle = high - (high - low) / 2;
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    low
}

/// Gives a stream all of the pool's time, and then all the retention that there is room for.
fn book_fully(idle: &Pool, stream: &mut StreamOptions) {
    let fits = |stream: &StreamOptions| {
        admits(&idle.plan(&options(std::slice::from_ref(stream), 0)).unwrap())
    };
    let with = |stream: &StreamOptions, rate, millis: u64| {
        let mut trial = stream.clone();
        (trial.rate, trial.retention) = (Some(rate), Some(Duration::from_millis(millis)));
        trial
    };
    let rate = greatest(1000 * MB, |rate| fits(&with(stream, rate, 1)));
    *stream = with(stream, rate, greatest(1_000_000, |millis| fits(&with(stream, rate, millis))));
}

/// The largest element that a writer may append.
fn largest_bytes(plant: &Plant, stream: &StreamOptions) -> usize {
    let pool = plant.idle();
    let mut probe = StreamOptions::new("probe", Format::Raw);
    probe.key_file.clone_from(&stream.key_file);
    let refusal = pool.writer(&probe).unwrap().append(&vec![0; 2 << 20]).unwrap_err().to_string();
    refusal.split("limit of ").nth(1).unwrap().split(';').next().unwrap().parse().unwrap()
}

/// A pool of 1 to 5 disks, each of which writes about 30 chunks a second and has 200 slots.
fn random_plant(seed: u64, chunk_bytes: u64, rng: &mut Rng) -> Plant {
    let mut model = Model::flat(chunk_bytes * rng.u64(20..40));
    if rng.bool() {
        (model.inner_rate, model.zones) = (model.outer_rate * 3 / 4, 4);
        model.full_seek = Duration::from_millis(13);
    }
    let (disks, mut new) = (rng.u8(1..=5), NewPool::new(Vec::new()));
    (new.chunk_bytes, new.parity) = (Some(chunk_bytes), rng.u8(..disks.min(3)));
    Plant::with(seed, &vec![(4 * MIB + 200 * chunk_bytes, model); disks.into()], &new)
}

/// Sends a fully booked pool elements of the sizes that `choose` gives, over and over, beside a flood and a
/// reader. `choose` is told the largest size that a chunk takes.
fn keeps_promise(
    seeds: std::ops::Range<u64>,
    chunks: &[u64],
    is_declared: bool,
    choose: impl Fn(usize, &mut Rng) -> Vec<usize>,
) {
    let key = KeyFile::new(1);
    for seed in seeds {
        let (mut rng, chunk_bytes) = (Rng::with_seed(seed), chunks[seed as usize % chunks.len()]);
        let (plant, mut kept) = (random_plant(seed, chunk_bytes, &mut rng), reserved("kept", 1));
        kept.key_file = (rng.u8(..4) == 0).then(|| key.path());
        kept.index = Vec::from_iter((rng.u8(..4) == 0).then(|| "len".into()));
        let largest = largest_bytes(&plant, &kept);
        assert!(largest as u64 > chunk_bytes - UNUSABLE_BYTES);
        let sizes = choose(largest, &mut rng);
        let average = sizes.iter().sum::<usize>() / sizes.len();
        kept.element_bytes = is_declared.then(|| average..=*sizes.iter().max().unwrap());
        book_fully(&plant.idle(), &mut kept);
        let streams = [kept.clone(), StreamOptions::new("flood", Format::Raw)];
        let plan = plant.plan(&streams);
        let _replay = Replay(format!("seed {seed}, {:?}: {kept:?} {plan:?}", &sizes[..1]));
        assert!(plan.time_share > 0.999 && plan.held_bytes_max < 6 * chunk_bytes);

        let (pool, rate) = (plant.open(&streams, 0), kept.rate.unwrap());
        plant.simulation.feed_sizes(&pool, &kept, rate, sizes).unwrap();
        plant.feed(&pool, &streams[1], 100 * chunk_bytes, chunk_bytes as usize / 9);
        let _reads = plant.simulation.browse(&pool, "kept", None, 2).unwrap();
        let retention = kept.retention.unwrap().as_secs_f64();
        plant.sleep(&pool, 2.0 * retention);
        for _ in 0..20 {
            plant.sleep(&pool, 1.03);
            let status = stream(&pool, "kept");
            assert_eq!((status.dropped, status.late, &status.problem), (0, 0, &None));
            let [oldest, newest] =
                [status.oldest, status.newest].map(|it| it.unwrap().unix_nanos());
            assert!((newest - oldest) as f64 / 1e9 >= retention, "{status:?}");
        }
        let status = stream(&pool, "kept");
        assert!(status.elements < status.received, "the ring has not wrapped");
    }
}

#[test]
fn frames_that_leave_a_tenth_of_a_small_chunk_empty() {
    for is_declared in [false, true] {
        keeps_promise(0..6, &[64 * KIB], is_declared, |_, rng| vec![[8032, 9000][rng.usize(..2)]]);
    }
}

#[test]
fn elements_of_just_over_a_half_or_a_third_of_a_chunk_and_the_largest() {
    let choose = |largest: usize, rng: &mut Rng| {
        vec![[largest / 2 + 1, largest / 3 + 1, largest][rng.usize(..3)]]
    };
    keeps_promise(0..15, &[64 * KIB, 256 * KIB, MIB], true, choose);
    keeps_promise(24..30, &[64 * KIB], false, choose);
}

#[test]
fn any_datagram_with_no_size_declared() {
    let choose = |largest: usize, rng: &mut Rng| {
        vec![[1024, 65_507, rng.usize(1024..65_507)][rng.usize(..3)].min(largest)]
    };
    keeps_promise(0..12, &[64 * KIB, 128 * KIB, 512 * KIB], false, choose);
}

#[test]
fn tiny_elements_whose_marks_are_much_of_a_chunk() {
    keeps_promise(0..4, &[64 * KIB], true, |_, rng| vec![[8, 24, 64][rng.usize(..3)]]);
}

#[test]
fn sizes_that_vary_at_random_or_so_as_to_pack_worst() {
    let choose = |largest: usize, rng: &mut Rng| match rng.u8(..4) {
        0 => vec![8, largest],
        1 => [vec![100; 300], vec![largest; 2]].concat(),
        2 => [vec![largest / 2 + 1; 50], vec![largest; 50]].concat(),
        _ => (0..500).map(|_| rng.usize(8..=largest)).collect(),
    };
    keeps_promise(0..20, &[64 * KIB, 256 * KIB], true, choose);
    keeps_promise(24..36, &[64 * KIB], false, choose);
}

#[test]
fn a_slow_stream_whose_elements_are_too_large_for_the_journal_keeps_its_retention() {
    let plant = Plant::new(1, &[(1200 * MB, Model::flat(100 * MB))], Some(16 * MIB));
    let (mut slow, bytes) = (reserved("slow", 2 * MB), 1_100_000);
    (slow.element_bytes, slow.retention) = (Some(1024..=bytes), Some(Duration::from_secs(15)));
    let streams = [slow, reserved("fast", 80 * MB)];
    let pool = plant.open(&streams, 0);
    plant.feed(&pool, &streams[0], 2 * MB, bytes);
    plant.feed(&pool, &streams[1], 80 * MB, 65_000);
    plant.sleep(&pool, 60.0);
    assert!((15.0..30.0).contains(&seconds_kept(&pool, "slow")));
}

fn seconds_kept(pool: &Pool, name: &str) -> f64 {
    let status = stream(pool, name);
    (status.newest.unwrap().unix_nanos() - status.oldest.unwrap().unix_nanos()) as f64 / 1e9
}

#[test]
fn a_writer_widens_its_reservation_for_large_elements_and_so_keeps_its_retention() {
    let plant = Plant::new(1, &[(150 * MB, Model::flat(50 * MB))], Some(MIB));
    let mut images = reserved("images", 3 * MB);
    images.retention = Some(Duration::from_secs(20));
    let pool = plant.open(&[images.clone(), StreamOptions::new("flood", Format::Raw)], 8);
    plant.feed(&pool, &StreamOptions::new("flood", Format::Raw), 40 * MB, 65_000);
    let mut writer = pool.writer(&images).unwrap();
    for _ in 0..200 {
        writer.append_with(600_000, |_| {}).unwrap();
        plant.sleep(&pool, 0.2);
    }
    assert!((20.0..30.0).contains(&seconds_kept(&pool, "images")));
    assert_eq!(stream(&pool, "images").problem, None);
}

#[test]
fn elements_that_a_reservation_does_not_cover_are_stored_and_reported() {
    let plant = Plant::new(1, &[(100 * MB, Model::flat(50 * MB))], Some(MIB));
    let (mut images, tiny) = (reserved("images", 3 * MB), reserved("tiny", 3 * MB));
    images.retention = Some(Duration::from_secs(20));
    let pool = plant.open(&[images.clone(), tiny.clone()], 0);
    let load = Load { rate: 3 * MB, element_bytes: 40, has_payload: false };
    plant.simulation.feed(&pool, &tiny, load).unwrap();
    let mut writer = pool.writer(&images).unwrap();
    for _ in 0..20 {
        writer.append_with(600_000, |_| {}).unwrap();
        plant.sleep(&pool, 0.2);
    }
    for (name, bytes) in [("images", 600_000), ("tiny", 40)] {
        let problem = stream(&pool, name).problem.unwrap();
        assert!(problem.contains(&format!("about {bytes} bytes")), "{problem}");
    }
    assert_eq!(writer.finish().unwrap().elements, 20);
}

#[test]
fn a_refusal_says_when_declaring_the_size_would_help() {
    let plant = Plant::new(1, &[(100 * MB, Model::flat(5 * MB))], Some(64 * KIB));
    let mut kept = reserved("kept", MB);
    kept.retention = Some(Duration::from_secs(60));
    assert!(plant.plan(&[kept.clone()]).streams[0].reason.contains("`element_size`"));
    kept.element_bytes = Some(8032..=8032);
    assert!(admits(&plant.plan(&[kept.clone()])));
    kept.retention = Some(Duration::from_secs(600));
    assert!(!plant.plan(&[kept]).streams[0].reason.contains("`element_size`"));
}
