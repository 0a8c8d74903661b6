//! Reservations: what is admitted is kept, whatever readers and other streams do.

mod memory;
mod sizes;

use std::time::Duration;

use forebay_engine::{
    ErrorKind, Format, GapKind, Item, Selection, StreamOptions,
    simulation::{Load, Model},
};

use crate::{
    rig::Replay,
    support::plant::{GB, MB, MIB, Plant, reserved, stream},
};

fn random_disk(rng: &mut fastrand::Rng) -> (u64, Model) {
    let rate = rng.u64(8..40) * MB;
    let mut model = if rng.bool() {
        Model::mechanical(rate, rate * rng.u64(45..100) / 100)
    } else {
        Model::flat(rate)
    };
    model.mixed_slowdown = if model.rotation.is_zero() { 1.0 + rng.f64() / 2.0 } else { 1.0 };
    (rng.u64(400..1500) * MB, model)
}

#[test]
fn what_is_admitted_misses_no_deadline() {
    for seed in 0..40 {
        let (mut rng, _replay) = (fastrand::Rng::with_seed(seed), Replay(format!("seed {seed}")));
        let disks: Vec<_> = (0..rng.usize(1..7)).map(|_| random_disk(&mut rng)).collect();
        let mut new = forebay_engine::NewPool::new(Vec::new());
        (new.chunk_bytes, new.parity) =
            (Some(MIB << rng.u32(0..3)), rng.u8(..disks.len().min(3) as u8));
        let plant = Plant::with(seed, &disks, &new);
        let mut streams = Vec::new();
        for left in (0..rng.u64(1..7)).rev() {
            // The last stream takes all that is left.
            let most = plant.plan(&streams).unreserved_rate;
            let mut stream =
                reserved(&format!("s{left}"), if left == 0 { most } else { most / rng.u64(2..40) });
            stream.read_rate = (left == 2).then_some(most / 10);
            streams.push(stream);
        }
        assert!(plant.plan(&streams).time_share > 0.99);
        let pool = plant.run(&streams, 8, 1 << rng.u32(11..14));
        plant.feed(&pool, &StreamOptions::new("flood", Format::Raw), rng.u64(1..30) * MB, 8192);
        let _reads: Vec<_> = streams
            .iter()
            .map(|s| plant.simulation.browse(&pool, &s.name, None, 2).unwrap())
            .collect();
        for round in 0..12 {
            plant.sleep(&pool, 10.0);
            let mut recent = Selection::stream("s0");
            (recent.from, recent.to) = ("now-1s".parse().ok(), "now".parse().ok());
            pool.hold(&format!("h{round}"), &recent, Some(Duration::from_secs(40))).unwrap();
        }
        for reserved in &streams {
            let status = stream(&pool, &reserved.name);
            assert!(status.received > 0 && (status.late, status.dropped) == (0, 0), "{status:?}");
        }
    }
}

#[test]
fn with_chunks_of_half_a_second_it_accepts_95_percent_of_the_slowest_zone() {
    for seed in 0..12 {
        let (mut rng, _replay) = (fastrand::Rng::with_seed(seed), Replay(format!("seed {seed}")));
        let inner = rng.u64(10..30) * MB;
        let plant = Plant::new(
            seed,
            &[(100 * GB, Model::mechanical(inner * rng.u64(10..22) / 10, inner))],
            Some(inner / 2 / 4096 * 4096),
        );
        let mut frames = reserved("s", inner * 95 / 100);
        frames.element_bytes = Some(8032..=8032);
        assert!(plant.plan(&[frames]).streams[0].admitted);
        // With no size declared, the marks of datagrams of 1 KiB take up to half a percent more.
        let most = plant.plan(&[]).unreserved_rate;
        assert!((inner * 945 / 1000..inner).contains(&most), "{most} of {inner}");
    }
}

fn disk() -> Plant {
    Plant::new(1, &[(4 * GB, Model::mechanical(24 * MB, 20 * MB))], Some(4 * MIB))
}

#[test]
fn a_refusal_gives_the_numbers_and_what_it_says_would_fit_does() {
    let plant = disk();
    let pool = plant.open(&[reserved("a", 10 * MB)], 100);
    let refusal = pool.admit(&reserved("b", 10 * MB)).unwrap_err();
    let text = refusal.to_string();
    assert!(
        refusal.kind() == ErrorKind::Invalid
            && text.contains("b needs 10 MB/s")
            && text.contains("simulated0"),
        "{text}"
    );
    let offered = forebay_config::units::rate(
        text.split("the pool has ").nth(1).unwrap().split(" unreserved").next().unwrap(),
    )
    .unwrap();
    assert!(pool.admit(&reserved("b", offered + offered / 50)).is_err());
    pool.admit(&reserved("b", offered)).unwrap();
    pool.dismiss("a").unwrap();
    pool.admit(&reserved("b", 15 * MB)).unwrap();
}

#[test]
fn a_stream_over_its_reservation_gets_the_spare_time_and_alone_loses_data() {
    let plant = disk();
    let streams = [
        reserved("honest", 10 * MB),
        reserved("greedy", 3 * MB),
        StreamOptions::new("small", Format::Raw),
    ];
    let pool = plant.open(&streams, 8);
    for (stream, rate) in streams.iter().zip([10 * MB, 30 * MB, MB / 10]) {
        plant.feed(&pool, stream, rate, 8000);
    }
    plant.sleep(&pool, 200.0);
    let [honest, greedy, small] = streams.map(|options| stream(&pool, &options.name));
    assert_eq!((honest.dropped, honest.late, small.dropped), (0, 0, 0));
    assert!(greedy.dropped > 0 && greedy.received * 8000 > 200 * 9 * MB, "{greedy:?}");
}

#[test]
fn readers_get_all_the_time_that_is_left_and_a_read_reservation_its_own() {
    let plant = disk();
    let (mut studied, other) = (reserved("studied", 5 * MB), reserved("other", 5 * MB));
    studied.read_rate = Some(4 * MB);
    let pool = plant.run(&[studied, other], 12, 8000);
    plant.sleep(&pool, 20.0);
    let reads =
        ["studied", "other"].map(|name| plant.simulation.browse(&pool, name, None, 4).unwrap());
    let before = plant.disks[0].transferring();
    plant.sleep(&pool, 100.0);
    assert!(plant.disks[0].transferring() - before > Duration::from_secs(93));

    // A sender that cannot wait leaves readers their reserved time, and a trickle.
    plant.feed(&pool, &StreamOptions::new("flood", Format::Raw), 40 * MB, 8000);
    let before = reads.each_ref().map(|reads| reads.bytes());
    plant.sleep(&pool, 100.0);
    let [studied, other] = [0, 1].map(|at| reads[at].bytes() - before[at]);
    assert!(
        studied > 390 * MB && other > 10 * MB && studied + other < 540 * MB,
        "{studied} {other}"
    );
}

#[test]
fn retention_outlasts_other_streams_and_a_restart_and_caps_holds() {
    let plant = Plant::new(1, &[(GB, Model::flat(50 * MB)), (GB, Model::flat(50 * MB))], Some(MIB));
    let mut kept = reserved("kept", 4 * MB);
    (kept.retention, kept.element_bytes) = (Some(Duration::from_secs(300)), Some(8000..=8000));
    let streams = [kept.clone(), reserved("torrent", 60 * MB)];
    for _ in 0..2 {
        let pool = plant.run(&streams, 0, 8000);
        plant.sleep(&pool, 200.0);
    }
    let pool = plant.run(&streams, 0, 8000);
    plant.sleep(&pool, 60.0);
    let seconds = |name| {
        Some(stream(&pool, name))
            .map(|s| {
                (s.newest.unwrap().unix_nanos() - s.oldest.unwrap().unix_nanos()) / 1_000_000_000
            })
            .unwrap()
    };
    assert!(
        (300..330).contains(&seconds("kept")) && seconds("torrent") < 30,
        "{} {}",
        seconds("kept"),
        seconds("torrent")
    );
    let status = pool.status().unwrap();
    assert!(status.held_bytes_max < status.capacity_bytes * 9 / 10 - 1200 * MB);
    assert!(
        pool.hold("all", &Selection::stream("kept"), None)
            .unwrap_err()
            .to_string()
            .contains("holds may keep only")
    );

    kept.retention = Some(Duration::from_secs(600));
    let refusal = pool.admit(&kept).unwrap_err().to_string();
    assert!(
        refusal.contains("to retain 10 min") && refusal.contains("which is 6.9 min"),
        "{refusal}"
    );
}

#[test]
fn a_stall_loses_only_what_could_not_be_buffered_and_names_exactly_that() {
    let plant = Plant::new(1, &[(200 * MB, Model::flat(20 * MB))], Some(MIB));
    plant.disks[0].set_discarding(false);
    let (streams, bytes) = ([reserved("s", 4 * MB)], 16_000);
    let pool = plant.open(&streams, 12);
    plant
        .simulation
        .feed(&pool, &streams[0], Load { rate: 4 * MB, element_bytes: bytes, has_payload: true })
        .unwrap();
    let plan = pool.plan(&crate::support::plant::options(&streams, 0)).unwrap();
    for seconds in [plan.stall_seconds, 10.0] {
        assert_eq!(stream(&pool, "s").dropped, 0);
        plant.sleep(&pool, 3.0);
        plant.simulation.stall(&plant.disks[0], Duration::from_secs_f64(seconds));
        plant.sleep(&pool, seconds + 3.0);
    }
    let (mut reader, mut got, mut gaps) =
        (pool.reader(&Selection::stream("s")).unwrap(), Vec::new(), Vec::new());
    while let Some(item) = reader.next_item().unwrap() {
        match item {
            Item::Data(batch) => {
                got.extend(batch.elements().map(|(time, bytes)| {
                    (u64::from_le_bytes(bytes[..8].try_into().unwrap()), time)
                }))
            }
            Item::Gap(gap) => gaps.push(gap),
            _ => {}
        }
    }
    let holes: Vec<_> = got.windows(2).filter(|pair| pair[1].0 != pair[0].0 + 1).collect();
    let ([[(before, first), (after, last)]], [gap]) = (&holes[..], &gaps[..]) else {
        panic!("{holes:?} {gaps:?}")
    };
    assert_eq!(
        (gap.kind, gap.first, gap.last, gap.elements),
        (GapKind::Dropped, *first, *last, Some(after - before - 1))
    );
    let buffered = 40 * MB - (after - before - 1) * bytes as u64;
    let capture_buffers = plan.streams[0].memory_bytes + 8 * MIB;
    assert!(buffered > capture_buffers - 2 * MIB, "{buffered} of {capture_buffers}");
}
