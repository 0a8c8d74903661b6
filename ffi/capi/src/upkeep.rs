//! Does for an open pool what a server would: rebuilds held data after a fault, and narrows holds.

use std::{
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError, Sender},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use forebay_engine::{
    Pool,
    upkeep::{keep_complete, keep_rebuilt, keep_tidy},
};

use crate::status::{Failure, Result, Status};

type Chore = fn(&Pool, &dyn Fn(Duration) -> bool);

/// A thread for each chore, which ends when its sender is dropped. Dropping this waits for them.
pub(crate) struct Upkeep(Vec<(Sender<()>, JoinHandle<()>)>);

impl Upkeep {
    pub fn start(pool: &Arc<Pool>) -> Result<Self> {
        let mut upkeep = Self(Vec::new());
        upkeep.add("forebay-tidy", pool.clone(), |pool, wait| keep_tidy(pool, wait))?;
        upkeep.add("forebay-rebuild", pool.clone(), |pool, wait| keep_rebuilt(pool, wait))?;
        upkeep.add("forebay-devices", pool.clone(), |pool, wait| keep_complete(pool, wait))?;
        Ok(upkeep)
    }

    fn add(&mut self, name: &str, pool: Arc<Pool>, chore: Chore) -> Result {
        let (running, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            chore(&pool, &|pause| stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout));
        });
        let failed = |cause| Failure::new(Status::Io, format!("cannot start a thread: {cause}"));
        self.0.push((running, thread.map_err(failed)?));
        Ok(())
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        for (running, thread) in self.0.drain(..) {
            drop(running);
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use forebay_engine::{Format, NewPool, PoolOptions, Selection, StreamOptions};

    use super::*;

    #[test]
    fn a_hold_by_query_lets_go_of_what_does_not_match() {
        let folder = tempfile::tempdir().unwrap();
        let mut new = NewPool::new(vec![folder.path().join("disk0.img")]);
        (new.file_bytes, new.chunk_bytes) = (Some(16 << 20), Some(256 << 10));
        Pool::create(&new).unwrap();
        let mut options = PoolOptions::new(new.devices);
        options.memory_bytes = Some(16 << 20);
        let pool = Arc::new(Pool::open(&options).unwrap());

        let (mut stream, mut rare) = (StreamOptions::new("s", Format::Raw), Selection::stream("s"));
        (stream.keys, rare.query) = (vec!["beam".into()], Some("beam = 1".into()));
        let mut writer = pool.writer(&stream).unwrap();
        pool.hold("rare", &rare, None).unwrap();
        (0..256).for_each(|_| writer.append_keyed(&[0; 8192], &[("beam", 0)]).unwrap());
        writer.finish().unwrap();
        let held_bytes = || pool.status().unwrap().holds[0].bytes;
        assert!(held_bytes() > 1 << 20);

        let (upkeep, start) = (Upkeep::start(&pool).unwrap(), Instant::now());
        while held_bytes() > 512 << 10 {
            assert!(start.elapsed() < Duration::from_secs(60), "it still keeps {}", held_bytes());
            thread::sleep(Duration::from_millis(25));
        }
        drop(upkeep);
        assert_eq!(Arc::strong_count(&pool), 1);
    }
}
