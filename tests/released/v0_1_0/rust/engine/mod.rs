//! `forebay-engine` 0.1.0: its whole API as declarations, and a program that runs.

mod functions;
mod traits;
mod types;

use std::{io::Read, net::UdpSocket, path::Path, time::Duration};

use forebay_engine::{
    ErrorKind, Format, GapKind, Item, NewPool, Pool, PoolOptions, Result, Selection, StreamOptions,
};

fn new_pool(folder: &Path) -> Result<PoolOptions> {
    let devices = vec![folder.join("disk0.img"), folder.join("disk1.img")];
    let mut new = NewPool::new(devices.clone());
    (new.file_bytes, new.chunk_bytes, new.parity) = (Some(8 << 20), Some(256 << 10), 1);
    Pool::create(&new)?;
    Ok(PoolOptions::new(devices))
}

fn read(pool: &Pool, selection: &Selection) -> Result<(Vec<Vec<u8>>, Vec<GapKind>)> {
    let (mut reader, mut elements, mut gaps) = (pool.reader(selection)?, Vec::new(), Vec::new());
    while let Some(item) = reader.next_item()? {
        match item {
            Item::Data(batch) => elements.extend(batch.elements().map(|(_, bytes)| bytes.to_vec())),
            Item::Gap(gap) => gaps.push(gap.kind),
            _ => {}
        }
    }
    Ok((elements, gaps))
}

#[test]
fn a_hold_by_query_outlasts_the_ring_and_a_restart() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let options = new_pool(folder.path())?;
    let (pool, mut stream) = (Pool::open(&options)?, StreamOptions::new("events", Format::Raw));
    (stream.keys, stream.index) = (vec!["kind".into()], vec!["kind".into()]);
    let mut writer = pool.writer(&stream)?;
    assert_eq!(pool.writer(&stream).err().map(|error| error.kind()), Some(ErrorKind::Busy));
    writer.append_keyed(b"rare", &[("kind", 7)])?;
    writer.append_with(5, |place| place.copy_from_slice(b"plain"))?;
    writer.sync()?;
    let mut rare = Selection::stream("events");
    (rare.to, rare.query) = (Some("now".parse()?), Some("kind = 7".into()));
    assert_eq!(pool.hold("rare", &rare, Some(Duration::from_secs(3600)))?.stream, "events");
    (0..500).try_for_each(|_| writer.append(&[0; 8000]))?;
    writer.sync()?;
    let mut middle = Selection::stream("events");
    middle.to = pool.stream("events")?.and_then(|status| status.newest).map(Into::into);
    (0..3000).try_for_each(|_| writer.append(&[0; 8000]))?;
    assert_eq!(writer.finish()?.elements, 3502);
    pool.close()?;
    assert_eq!(pool.status().err().map(|error| error.kind()), Some(ErrorKind::Closed));

    let pool = Pool::open(&options)?;
    assert_eq!(read(&pool, &Selection::hold("rare"))?, (vec![b"rare".to_vec()], vec![]));
    assert!(read(&pool, &middle)?.1.contains(&GapKind::Expired));
    assert_eq!(pool.scrub(|_, _| true)?.damaged, 0);
    assert_eq!(pool.remove_stream("events").unwrap_err().kind(), ErrorKind::Refused);
    pool.release("rare")?;
    assert_eq!(pool.release("rare").unwrap_err().kind(), ErrorKind::NotFound);
    pool.remove_stream("events")?;
    pool.close()
}

#[test]
fn appends_read_as_a_file_and_datagrams_are_followed() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let pool = Pool::open(&new_pool(folder.path())?)?;
    assert_eq!([pool.append("log", b"one ")?, pool.submit("log", b"two")?.wait()?], [0, 4]);
    let mut text = String::new();
    pool.file("log")?.read_to_string(&mut text).unwrap();
    assert_eq!(text, "one two");

    let stream = StreamOptions::new("wire", Format::Raw);
    let address = pool.listen(&stream, &"udp://127.0.0.1:0".parse()?)?.address().unwrap();
    let mut follower = pool.follow(&Selection::stream("wire"))?;
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"datagram", address).unwrap();
    let received = (0..10_000).find_map(|_| match follower.next_item().unwrap() {
        Some(Item::Data(batch)) => Some(batch.slices().collect::<Vec<_>>().concat()),
        _ => None,
    });
    assert_eq!(received.unwrap(), b"datagram");
    pool.close()
}
