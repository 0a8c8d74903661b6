//! Plans for a pool that exists, or for one that is only a list of profiles.

use super::{NewPool, Pool, PoolOptions, memory::Memory};
use crate::{
    admission::{Disk, Plan, Resources},
    error::{Result, bail},
    layout::{PoolId, Profile},
    store::request::PoolResources,
};

fn plan(resources: &Resources, options: &PoolOptions) -> Result<Plan> {
    options.check()?;
    let Memory { chunks, .. } = Memory::of(options, resources)?;
    let chunks = Some(chunks).filter(|_| options.memory_bytes != Some(0));
    Ok(resources.plan(&options.admittees(), chunks))
}

impl Pool {
    /// What this pool would make of the streams and the memory in `options`, in place of its own.
    pub fn plan(&self, options: &PoolOptions) -> Result<Plan> {
        plan(&self.gateway.ask(PoolResources)?, options)
    }
}

impl Plan {
    /// What a pool of devices with these names and profiles would make of the streams and the memory
    /// in `options`. `new` gives its chunk size and its parity.
    pub fn from_profiles(
        devices: &[(&str, &Profile)],
        new: &NewPool,
        options: &PoolOptions,
    ) -> Result<Self> {
        if let Some((name, _)) = devices.iter().find(|(_, profile)| !profile.is_sound()) {
            bail!(
                Invalid,
                "the profile of {name} makes no sense; it needs zones in order, and rates above zero"
            );
        }
        let superblocks =
            NewPool { journal_devices: Vec::new(), ..new.clone() }.plan(PoolId(0), devices)?;
        let disks = devices
            .iter()
            .zip(&superblocks)
            .map(|((name, _), superblock)| Disk::of(name, superblock))
            .collect();
        plan(&Resources::new(&superblocks[0], disks), options)
    }
}
