//! Gives a pool the catalog of a long life in seconds. Its chunks take slots, join stripes, expire and reach
//! the slot table as any do, but nothing is written to their slots, so they cannot be read.

use std::ops::Range;

use super::{Disk, Simulation};
use crate::{
    catalog::Catalog,
    error::Result,
    frame::Format,
    layout::{Coding, DeviceId, Extent, StreamId},
    name::Name,
    pool::{Pool, create::lay_out, members::Members, recover::read_roll},
    query::Selection,
    store::request::{BeginHold, FillCatalog, History, MakeHold},
    time::{Span, Timestamp},
};

/// The data chunks of each stripe, which has one more for parity.
pub const WIDTH: u64 = 8;
pub const PAYLOAD_BYTES: u32 = 1_000_000;
const ELEMENTS: u32 = 125;

pub struct Chunk {
    /// The place of its stream's name. It is the same for a whole stripe.
    pub stream: usize,
    /// The least and greatest of its times, and one that is apart from those.
    pub times: [Timestamp; 2],
    pub wild: Option<Timestamp>,
}

impl Simulation {
    /// Writes the slot tables of a new pool again. A disk that discards took them for payload.
    pub fn keep_tables(&self, disks: &[Disk]) -> Result<()> {
        let devices = disks.iter().map(Disk::device).map(|it| (it.path.clone(), Ok(it)));
        let mut members = Members::gather(devices, &self.clock)?;
        let (state, _) = read_roll(&mut members)?;
        disks.iter().for_each(|disk| disk.set_discarding(false));
        for member in &mut members.present {
            lay_out(&mut member.io, &member.superblock, &state.members)?;
        }
        disks.iter().for_each(|disk| disk.set_discarding(true));
        Ok(())
    }

    /// Adds whole stripes to raw streams that have no source. `describe` is given each data chunk's number.
    pub fn fill(
        &self,
        pool: &Pool,
        streams: &[String],
        stripes: Range<u64>,
        describe: impl Fn(u64) -> Chunk + Send + 'static,
    ) -> Result<()> {
        let names = streams.iter().map(|name| Name::new(name)).collect::<Result<Vec<_>>>()?;
        pool.gateway.ask(FillCatalog(Stripes { names, numbers: stripes, describe }))
    }

    /// The first half of [`Pool::hold`], which does not wait until the hold is durable.
    pub fn put_in_force(&self, pool: &Pool, name: &str, selection: &Selection) -> Result<()> {
        let hold =
            MakeHold { name: Name::new(name)?, selection: selection.clone(), lifetime: None };
        pool.gateway.ask(BeginHold(hold)).map(drop)
    }
}

struct Stripes<F> {
    names: Vec<Name>,
    numbers: Range<u64>,
    describe: F,
}

impl<F: Fn(u64) -> Chunk + Send + 'static> History for Stripes<F> {
    fn add_to(self, catalog: &mut Catalog) {
        let streams: Vec<_> = self.names.into_iter().map(|name| stream(catalog, name)).collect();
        for number in self.numbers {
            let chunks = std::array::from_fn(|at| (self.describe)(number * WIDTH + at as u64));
            add_stripe(catalog, number, streams[chunks[0].stream], chunks);
        }
    }
}

fn stream(catalog: &mut Catalog, name: Name) -> StreamId {
    let known = catalog.streams().named(name.as_str()).map(|stream| stream.record.id);
    known.unwrap_or_else(|| {
        catalog.add_stream(name, Coding { format: Format::Raw, key_check: None })
    })
}

fn add_stripe(catalog: &mut Catalog, number: u64, id: StreamId, chunks: [Chunk; WIDTH as usize]) {
    let stream = catalog.streams().get(id).expect("it was found or made");
    let (first_element, first_byte) = (stream.end_element(), stream.record.end_byte);
    let first = Extent { stream: id, payload_bytes: PAYLOAD_BYTES, ..Extent::EMPTY };
    let mut parity = Extent {
        first_element,
        first_byte,
        elements: ELEMENTS * WIDTH as u32,
        directory_bytes: PAYLOAD_BYTES * WIDTH as u32,
        position: Extent::PARITY,
        width: WIDTH as u8,
        ..first
    };
    for (Chunk { times: [least, greatest], wild, .. }, at) in chunks.into_iter().zip(0..) {
        let data = Extent {
            first_element: first_element + at * u64::from(ELEMENTS),
            first_byte: first_byte + at * u64::from(PAYLOAD_BYTES),
            elements: ELEMENTS,
            times: [Span { least, greatest }].into_iter().chain(wild.map(Span::at)).collect(),
            last_span: u8::from(wild.is_some_and(|wild| wild < least)),
            position: at as u8,
            ..first
        };
        parity.times.extend(data.times.iter());
        add_chunk(catalog, number * (WIDTH + 1) + at, data);
    }
    add_chunk(catalog, number * (WIDTH + 1) + WIDTH, parity);
    let record = catalog.streams_mut().record_mut(id).expect("it was found or made");
    (record.acknowledged, record.parity) = (parity.end_element(), 1);
}

/// The devices take turns.
fn add_chunk(catalog: &mut Catalog, turn: u64, extent: Extent) {
    let device = DeviceId((turn % catalog.members().len() as u64) as u16);
    let slot = catalog.ring().victims(device).next().expect("holds never keep a whole device");
    catalog.vacate(slot);
    catalog.totals_mut().seq = catalog.totals().seq.next();
    catalog.store(slot, catalog.totals().seq, extent);
}
