//! Random configs for the simulation, and the flaws that must get one refused.

use std::{collections::BTreeMap, fmt::Write, net::SocketAddr, path::Path};

use fastrand::Rng;

/// The streams that may listen. Those that start with `k` are encrypted, and `f` has a declared layout.
pub const LISTENERS: [&str; 6] = ["a", "b", "c", "f", "k1", "k2"];
/// The addresses that streams may listen on. The last two are TCP, and the rest UDP.
pub const ADDRESSES: usize = 5;
/// A raw stream of appends, which is encrypted whenever the config has it.
pub const SECRET: &str = "secret";
/// A stream that no good config has, so that a writer can have it.
pub const RECORDED: &str = "recorded";
const LAYOUT: &str =
    "[[layout]]\nname = 'fpga'\nsize = 1024\nkeys = [{ name = 'board', offset = 40, width = 1 }]\n";

pub fn is_tcp(address: usize) -> bool {
    address >= ADDRESSES - 2
}

/// What a config's text refers to outside itself.
pub struct Surroundings<'a> {
    pub addresses: &'a [SocketAddr],
    /// A UDP address that another socket has.
    pub taken: SocketAddr,
    /// Has the files `key`, `copy` with the same key, and `other`.
    pub keys: &'a Path,
}

impl Surroundings<'_> {
    pub fn endpoint(&self, address: usize) -> String {
        format!("{}://{}", if is_tcp(address) { "tcp" } else { "udp" }, self.addresses[address])
    }

    fn key_line(&self, file: &str) -> String {
        format!("key_file = '{}'\n", self.keys.join(file).display())
    }
}

#[derive(Clone, Debug)]
pub struct Listening {
    pub address: usize,
    pub rate: Option<u64>,
    pub parity: Option<u8>,
    pub is_indexed: bool,
    flush_seconds: Option<u8>,
    key_file: Option<&'static str>,
    format: &'static str,
}

impl Listening {
    pub fn random(name: &str, address: usize, rng: &mut Rng) -> Self {
        Self {
            address,
            rate: (rng.u8(..4) > 0).then(|| 100_000 * rng.u64(1..9)),
            parity: (rng.u8(..4) == 0).then_some(0),
            is_indexed: rng.u8(..4) == 0,
            flush_seconds: rng.bool().then(|| rng.u8(2..5)),
            key_file: name.starts_with('k').then(|| if rng.bool() { "key" } else { "copy" }),
            format: if name == "f" { "fpga" } else { "vdif" },
        }
    }

    /// The keys of its `[[stream]]` table.
    pub fn table(&self, name: &str, around: &Surroundings<'_>) -> String {
        let (format, listen) = (self.format, around.endpoint(self.address));
        let key = if format == "fpga" { "board" } else { "thread" };
        let lines = [
            Some(format!("name = '{name}'\nformat = '{format}'\nlisten = '{listen}'\n")),
            self.rate.map(|rate| format!("rate = '{rate} B/s'\n")),
            self.parity.map(|parity| format!("parity = {parity}\n")),
            self.is_indexed.then(|| format!("index = ['{key}']\nindex_memory = '256 KiB'\n")),
            self.flush_seconds.map(|seconds| format!("flush_after = '{seconds} s'\n")),
            self.key_file.map(|file| around.key_line(file)),
        ];
        lines.into_iter().flatten().collect()
    }
}

/// A config that the pool must accept.
#[derive(Clone, Debug, Default)]
pub struct Good {
    pub listeners: BTreeMap<&'static str, Listening>,
    pub has_secret: bool,
}

impl Good {
    pub fn owner(&self, address: usize) -> Option<&'static str> {
        self.listeners.iter().find(|(_, stream)| stream.address == address).map(|(name, _)| *name)
    }

    /// A name and an address that are both free, if there are such.
    pub fn vacancy(&self, rng: &mut Rng) -> Option<(&'static str, usize)> {
        let names: Vec<_> =
            LISTENERS.iter().filter(|it| !self.listeners.contains_key(*it)).collect();
        let addresses: Vec<_> = (0..ADDRESSES).filter(|&at| self.owner(at).is_none()).collect();
        rng.choice(names).copied().zip(rng.choice(addresses))
    }

    /// This config after a few edits: streams come, go, change, move, swap addresses or are renamed.
    pub fn edited(&self, rng: &mut Rng) -> Self {
        let mut new = self.clone();
        for _ in 0..rng.u8(1..4) {
            let names: Vec<_> = new.listeners.keys().copied().collect();
            let (one, other) = (rng.choice(&names).copied(), rng.choice(&names).copied());
            match (rng.u8(..9), one.zip(other), new.vacancy(rng)) {
                (0, ..) => new.has_secret = !new.has_secret,
                (1, Some((name, _)), _) => _ = new.listeners.remove(name),
                (2, Some((name, _)), _) => new.put(name, new.listeners[name].address, rng),
                (3, Some((name, _)), _) => {
                    new.listeners.get_mut(name).unwrap().rate = Some(1000 * rng.u64(100..900));
                }
                (4, Some((name, _)), Some((_, address))) => new.put(name, address, rng),
                (5, Some((old, _)), Some((name, _))) => {
                    let address = new.listeners.remove(old).unwrap().address;
                    new.put(name, address, rng);
                }
                (6, Some((one, other)), _) => {
                    let [first, second] = [one, other].map(|name| new.listeners[name].address);
                    new.put(one, second, rng);
                    new.put(other, first, rng);
                }
                (_, _, Some((name, address))) => new.put(name, address, rng),
                _ => {}
            }
        }
        new
    }

    fn put(&mut self, name: &'static str, address: usize, rng: &mut Rng) {
        self.listeners.insert(name, Listening::random(name, address, rng));
    }

    pub fn text(&self, around: &Surroundings<'_>) -> String {
        let mut text = LAYOUT.to_owned();
        if self.has_secret {
            let key = around.key_line("key");
            write!(text, "[[stream]]\nname = '{SECRET}'\nformat = 'raw'\n{key}").unwrap();
        }
        for (name, stream) in &self.listeners {
            write!(text, "[[stream]]\n{}", stream.table(name, around)).unwrap();
        }
        text
    }

    /// This config's text with a flaw, and words that the refusal must have. `running` is in force.
    pub fn flawed(
        &self,
        running: &Self,
        around: &Surroundings<'_>,
        rng: &mut Rng,
    ) -> (String, &'static str) {
        let extra = |name: &str, listen: &str, more: &str| {
            format!("[[stream]]\nname = '{name}'\nformat = 'vdif'\nlisten = '{listen}'\n{more}\n")
        };
        let any = format!("udp://{}:0", around.taken.ip());
        let stays = self.listeners.keys().filter(|name| running.listeners.contains_key(*name));
        let victim = rng.choice(stays.copied().collect::<Vec<_>>());
        let with_victim = |harm: &dyn Fn(&mut Listening)| {
            let mut harmed = self.clone();
            harm(harmed.listeners.get_mut(victim.unwrap()).unwrap());
            harmed.text(around)
        };
        let (addition, why) = match (rng.u8(..12), victim) {
            (0 | 1, Some("f")) => return (self.text(around).replace("= 40", "= 41"), "other keys"),
            (0, Some(_)) => {
                let harm = |it: &mut Listening| (it.format, it.is_indexed) = ("lwa", false);
                return (with_victim(&harm), "not lwa");
            }
            (1 | 2, Some("k1" | "k2")) => {
                return (with_victim(&|it| it.key_file = Some("other")), "is not the key");
            }
            (3, Some("k1" | "k2")) => {
                return (with_victim(&|it| it.key_file = None), "put that back");
            }
            (3, Some(_)) => return (with_victim(&|it| it.key_file = Some("key")), "take that out"),
            (4, _) => (extra("greedy", &any, "rate = '90 GB/s'"), "unreserved"),
            (5, _) => (extra("keyless", &any, &around.key_line("absent")), "the key of keyless"),
            (6, _) => ((0..90).map(|n| extra(&format!("n{n}"), &any, "")).collect(), "`memory`"),
            (7, _) => (extra(RECORDED, &any, ""), "is being recorded"),
            (8, _) => ("[pool]\nspin = true".into(), "takes a restart"),
            (9, _) => (extra("typo", &any, "rtae = 1"), "rtae"),
            _ => (extra("late", &format!("udp://{}", around.taken), ""), "cannot listen"),
        };
        (self.text(around) + &addition, why)
    }
}
