//! A config's streams start with exactly the memory that its plan asks for.

use std::fmt::Write;

use fastrand::Rng;
use forebay_config::Config;
use forebay_engine::{NewPool, PoolOptions, Result, simulation::Model};

use crate::{
    rig::Replay,
    support::{
        plant::{MB, Plant},
        secrets::KeyFile,
    },
};

const CHUNK_BYTES: u64 = 256 << 10;

fn config(text: &str) -> Config {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Config::load_without_devices(file.path()).unwrap()
}

fn plant(seed: u64, parity: u8) -> Plant {
    let mut new = NewPool::new(Vec::new());
    (new.chunk_bytes, new.parity) = (Some(CHUNK_BYTES), parity);
    Plant::with(seed, &vec![(100 * MB, Model::flat(50 * MB)); 4], &new)
}

fn random_stream(number: usize, key: &KeyFile, rng: &mut Rng) -> String {
    let format = ["raw", "vdif", "mark5b"][rng.usize(..3)];
    let mut table = format!("[[stream]]\nname = 's{number}'\nformat = '{format}'\n");
    let keys = [
        format!("listen = '{}://127.0.0.1:0'", if rng.bool() { "udp" } else { "tcp" }),
        format!("rate = '{} kB/s'", 1 << rng.u32(..13)),
        format!("read_rate = '{} kB/s'", 1 << rng.u32(..13)),
        format!("parity = {}", rng.u8(..4)),
        format!("key_file = '{}'", key.path().display()),
        "index = ['len']\nindex_memory = '256 KiB'".into(),
        "flush_after = '3 s'".into(),
    ];
    for (at, line) in keys.iter().enumerate() {
        if rng.u8(..3) <= u8::from(at == 0) {
            writeln!(table, "{line}").unwrap();
        }
    }
    table
}

/// Starts every listener, as a server does, and a recording of each other stream that has a rate.
fn start(plant: &Plant, config: &Config, options: &PoolOptions) -> Result<()> {
    let (pool, mut writers) = (plant.simulation.open(&plant.disks, options)?, Vec::new());
    for (stream, listen) in options.streams.iter().zip(&config.listens) {
        pool.admit(stream)?;
        match listen {
            Some(endpoint) => drop(pool.listen(stream, endpoint)?),
            None if stream.rate.is_some() => writers.push(pool.writer(stream)?),
            None => {}
        }
    }
    pool.append("appended", b"x").map(drop)
}

#[test]
fn a_config_starts_if_and_only_if_its_plan_admits_it() {
    let key = KeyFile::new(1);
    for seed in 0..80 {
        let mut rng = Rng::with_seed(seed);
        let (plant, has_journal_rate) =
            (plant(seed, rng.u8(..4).saturating_sub(1)), rng.u8(..4) == 0);
        let mut text =
            if has_journal_rate { "[pool]\njournal_rate = '1 MB/s'\n" } else { "" }.to_owned();
        text.extend((0..rng.usize(..7)).map(|number| random_stream(number, &key, &mut rng)));
        let (config, _replay) = (config(&text), Replay(format!("seed {seed}:\n{text}")));
        let least = plant.idle().plan(&config.pool).unwrap().memory_bytes_min;
        let more = least + rng.u64(1..40) * CHUNK_BYTES;
        for memory_bytes in [None, Some(more), Some(least), Some(least - 1)] {
            let mut options = config.pool.clone();
            options.memory_bytes = memory_bytes;
            let plan = plant.idle().plan(&options);
            let is_admitted = plan.is_ok_and(|plan| plan.streams.iter().all(|it| it.admitted));
            assert_eq!(is_admitted, memory_bytes.is_none_or(|bytes| bytes >= least));
            // A drain and a rebuild take their buffers late, so a lack of those does not show at the start.
            let rebuilds_more = options.streams.iter().any(|stream| stream.parity > Some(1));
            if is_admitted || !(has_journal_rate || rebuilds_more) {
                let started = start(&plant, &config, &options);
                assert_eq!(started.is_ok(), is_admitted, "{memory_bytes:?}: {started:?}");
            }
        }
    }
}

#[test]
fn encrypted_streams_of_appends_take_no_buffers() {
    let (plant, key) = (plant(1, 1), KeyFile::new(1));
    let path = key.path().display().to_string();
    let table = |at| format!("[[stream]]\nname = 's{at}'\nformat = 'raw'\nkey_file = '{path}'\n");
    let [none, many] =
        [0, 1000].map(|count| config(&(0..count).map(table).collect::<String>()).pool);
    let memory = |options: &PoolOptions| {
        let pool = plant.simulation.open(&plant.disks, options).unwrap();
        (pool.status().unwrap().memory_bytes, pool.plan(options).unwrap().memory_bytes_min)
    };
    assert_eq!(memory(&many), memory(&none));

    let mut least = many.clone();
    least.memory_bytes = Some(memory(&none).1);
    let pool = plant.simulation.open(&plant.disks, &least).unwrap();
    pool.append("s999", b"secret").unwrap();
    assert!(pool.stream("s999").unwrap().unwrap().encrypted);
}
