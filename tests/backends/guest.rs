//! The real binary on emulated hardware: NVMe controllers behind an IOMMU, and an AHCI disk.

use std::{
    env,
    fs::{self, File},
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, SystemTime},
};

use crate::support::{
    frames::SMALL,
    has_programs, path_from_env,
    site::{FOREBAY, Ran, Site},
};

/// How long the guest may be silent.
const PATIENCE: Duration = Duration::from_secs(60);

/// It is given the programs for the guest, and `$0` is the unpacked kernel package.
const PACK: &str = r#"
    mkdir -p root/bin root/modules root/dev
    for program in "$@" $(command -v busybox) $(command -v strace); do
        name=$(basename "$program")
        strip -o "root/bin/${name%-*}" "$program"
        for library in $(ldd "$program" | grep -o '/[^ ]*'); do cp -L --parents "$library" root; done
    done
    version=$(ls "$0/lib/modules")
    modprobe -d "$0" -S "$version" --show-depends -a vfio-pci vfio_iommu_type1 ahci sd_mod nvme |
        awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
            cp "$module" root/modules
            echo "/modules/$(basename "$module")"
        done | sed 's,/nvme.ko$,& poll_queues=1,' > root/modules/order
    cp "$0/boot/vmlinuz-$version" kernel
    chmod +x root/init
    cd root && find . | cpio --quiet -o -H newc > ../initrd
"#;

const MACHINE: &str = "-machine q35,accel=tcg,kernel-irqchip=split -cpu max -smp 2 -m 1536 \
    -nodefaults -nic none -display none -no-reboot -serial file:console -kernel kernel -initrd initrd \
    -device intel-iommu,intremap=on,aw-bits=48 \
    -drive if=none,id=main,format=raw,file=main.img \
    -device nvme,addr=4,serial=main,drive=main \
    -device nvme,addr=5,serial=other,id=other,mdts=3 \
    -drive if=none,id=well,format=raw,file=well.img \
    -device nvme-ns,bus=other,drive=well,logical_block_size=4096,physical_block_size=4096 \
    -drive if=none,id=hung,format=raw,file=hung.img,throttling.bps-read=16384 \
    -device nvme-ns,bus=other,drive=hung \
    -drive if=none,id=polled,format=raw,file=polled.img \
    -device nvme,addr=6,serial=polled,drive=polled \
    -drive if=none,id=sata,format=raw,file=sata.img -device ide-hd,drive=sata \
    -trace pci_nvme_flush_ns -D flushes";

/// Runs the guest until it is done, kills it, and returns what it printed.
fn boot(site: &Site, which: &str) -> String {
    let _ = fs::remove_file(site.path("console"));
    let mut command = Command::new("qemu-system-x86_64");
    command.args(MACHINE.split_whitespace()).current_dir(site.path("")).stdin(Stdio::null());
    // Without a clock that it trusts, the guest would ask the kernel for the time.
    let options = "console=ttyS0 quiet panic=-1 intel_iommu=on tsc=reliable clocksource=tsc nvme_core.multipath=0";
    let mut qemu = command.args(["-append", &format!("{options} boot={which}")]).spawn().unwrap();
    let console = || {
        String::from_utf8_lossy(&fs::read(site.path("console")).unwrap_or_default()).into_owned()
    };
    let (started, is_done) = (SystemTime::now(), || console().contains("\nGUEST DONE"));
    let silence = || {
        fs::metadata(site.path("console"))
            .and_then(|file| file.modified())
            .unwrap_or(started)
            .elapsed()
            .unwrap_or_default()
    };
    while !is_done() && qemu.try_wait().unwrap().is_none() && silence() < PATIENCE {
        thread::sleep(Duration::from_millis(50));
    }
    let _ = qemu.kill();
    qemu.wait().unwrap();
    assert!(is_done(), "{}", console());
    console()
}

#[test]
fn what_a_guest_recorded_on_pcie_and_sata_outlives_its_death_and_opens_on_the_host() {
    let [Some(kernel), Some(samples)] =
        ["FOREBAY_GUEST_KERNEL", "FOREBAY_SAMPLES"].map(path_from_env)
    else {
        return;
    };
    if !has_programs(&["qemu-system-x86_64", "busybox", "strace", "cpio", "modprobe"]) {
        return;
    }
    let (site, more) = (Site::empty(), SMALL.frames(0..8000));
    let sample = fs::read(samples.join("radio/sample.vdif")).unwrap();
    fs::create_dir(site.path("root")).unwrap();
    for (name, bytes) in
        [("init", &include_bytes!("guest.sh")[..]), ("sample.vdif", &sample), ("more.vdif", &more)]
    {
        fs::write(site.path("root").join(name), bytes).unwrap();
    }
    let programs = [&kernel, Path::new(FOREBAY), &env::current_exe().unwrap()];
    Ran::from(
        Command::new("sh")
            .args(["-ec", PACK])
            .args(programs)
            .current_dir(site.path(""))
            .output()
            .unwrap(),
    )
    .exits(0);
    for (name, mib) in [("main", 2048), ("sata", 2048), ("well", 64), ("hung", 64), ("polled", 64)]
    {
        File::create(site.path(&format!("{name}.img"))).unwrap().set_len(mib << 20).unwrap();
    }

    let console = boot(&site, "first");
    let said = |start: &str| -> Vec<_> {
        console
            .lines()
            .filter_map(|line| line.split_once(start))
            .map(|(_, rest)| rest.trim().to_owned())
            .collect()
    };
    let drivers = said("conforms: ");
    assert!(drivers[..2].iter().all(|driver| driver.ends_with("PCIe")), "{drivers:?}");
    assert_eq!(drivers[2..], ["io_uring, direct", "io_uring, polled, direct"]);
    assert!(fs::read_to_string(site.path("flushes")).unwrap().contains("pci_nvme_flush_ns"));
    let calls: u32 = said("CALLS ").last().unwrap().parse().unwrap();
    println!("the reactor made {calls} system calls for 64 chunks");
    assert!(calls < 8, "{console}");

    boot(&site, "second");
    for image in ["main.img", "sata.img"] {
        fs::write(site.path("forebay.toml"), format!("[pool]\ndevices = [{image:?}]")).unwrap();
        assert!(site.ok("export sample") == sample && site.ok("export --hold kept") == more);
        assert!(site.stream("endless")["bytes"].as_u64() > Some(0), "it was killed while it wrote");
    }
}
