//! The checks, on a made-up machine with two nodes and one NVMe controller.

use std::{fs, os::unix::fs::symlink, path::Path};

use forebay_engine::hardware::Address;

use super::{
    checks::{Needs, Verdict, all},
    machine::Machine,
};

const FUNCTION: &str = "sys/bus/pci/devices/0000:3b:00.0";

/// The files of a well-tuned machine. Content that starts with `@` is a symbolic link's target.
const TUNED: &[(&str, &str)] = &[
    ("proc/meminfo", "HugePages_Total: 700\nHugePages_Free: 600\nHugepagesize: 2048 kB"),
    ("proc/self/status", "CapEff:\t0000000000000000\nCpus_allowed_list:\t0-7"),
    ("proc/self/limits", "Max locked memory   unlimited   unlimited   bytes"),
    ("proc/sys/net/core/rmem_max", "67108864"),
    ("sys/devices/system/node/online", "0-1"),
    ("sys/devices/system/node/node0/cpulist", "0-3"),
    ("sys/devices/system/node/node1/cpulist", "4-7"),
    ("sys/devices/system/node/node1/hugepages/hugepages-2048kB/free_hugepages", "600"),
    ("sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages", "650"),
    ("sys/kernel/iommu_groups/9/devices/0000:3b:00.0", ""),
    ("~/class", "0x010802"),
    ("~/numa_node", "1"),
    ("~/iommu_group", "@../../../../kernel/iommu_groups/9"),
    ("~/driver", "@../../drivers/vfio-pci"),
    ("dev/vfio/9", ""),
];

/// The doctor's complaints after these files are changed. Content of `-` removes the file.
fn faults(changes: &[(&str, &str)]) -> String {
    let root = tempfile::tempdir().unwrap();
    for (name, text) in TUNED.iter().chain(changes) {
        let path = root.path().join(name.replace('~', FUNCTION));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let _ = fs::remove_file(&path);
        match text.strip_prefix('@') {
            Some(target) => symlink(target, path).unwrap(),
            None if *text == "-" => {}
            None => fs::write(path, text).unwrap(),
        }
    }
    let devices = vec![Address::parse(Path::new("nvme://3b:00.0/1")).unwrap()];
    let needs = Needs {
        devices,
        memory_bytes: 1 << 30,
        has_hugepages: false,
        cores: vec![6, 7],
        has_udp: true,
    };
    let findings = all(&Machine::at(root.path()), &needs).into_iter();
    let faults =
        findings.filter(|finding| finding.verdict != Verdict::Ok && finding.check != "SPDK");
    faults
        .map(|fault| {
            format!("{:?} {}: {} {:?}\n", fault.verdict, fault.check, fault.what, fault.fix)
        })
        .collect()
}

#[test]
fn a_tuned_machine_has_no_fault() {
    assert_eq!(faults(&[]), "");
}

#[test]
fn each_fault_is_named_with_its_fix() {
    let other = "sys/bus/pci/devices/0000:3b:00.1/driver";
    type Case<'a> = (&'a [(&'a str, &'a str)], &'a [&'a str]);
    let cases: &[Case] = &[
        (
            &[("proc/meminfo", "HugePages_Total: 700\nHugePages_Free: 12\nHugepagesize: 2048 kB")],
            &["Slower hugepages", "vm.nr_hugepages=1200"],
        ),
        (
            &[("proc/self/limits", "Max locked memory 8388608 8388608 bytes")],
            &["Broken locked memory", "memlock unlimited"],
        ),
        (&[("proc/sys/net/core/rmem_max", "212992")], &["Slower socket", "rmem_max=67108864"]),
        (&[("~/iommu_group", "-")], &["Broken IOMMU", "intel_iommu=on"]),
        (
            &[("~/driver", "@../../drivers/nvme")],
            &["bound to nvme", "driver/unbind", "drivers_probe"],
        ),
        (
            &[
                ("sys/kernel/iommu_groups/9/devices/0000:3b:00.1", ""),
                (other, "@../../drivers/igb"),
            ],
            &["shares IOMMU group 9", "igb", "[]"],
        ),
        (&[("dev/vfio/9", "-")], &["chown", "/dev/vfio/9"]),
        (&[("~/numa_node", "0")], &["0 of 1 devices", "cores = [3, 2]"]),
        (&[("proc/self/status", "Cpus_allowed_list:\t0-1,4")], &["Broken cores", "cores = [4, 1]"]),
        (
            &[("sys/devices/system/node/node1/hugepages/hugepages-2048kB/free_hugepages", "2")],
            &["echo 1160 > /sys/devices/system/node/node1/"],
        ),
    ];
    for (changes, expected) in cases {
        let found = faults(changes);
        assert!(expected.iter().all(|text| found.contains(text)), "{expected:?} in {found}");
    }
}

#[test]
fn no_command_is_given_that_would_take_a_mounted_disk_away() {
    let found = faults(&[
        ("~/driver", "@../../drivers/nvme"),
        ("~/nvme/nvme0/nvme0n1/nvme0n1p2/size", "1"),
        (
            "sys/class/block/nvme0n1p2",
            "@../../bus/pci/devices/0000:3b:00.0/nvme/nvme0/nvme0n1/nvme0n1p2",
        ),
        ("proc/mounts", "/dev/nvme0n1p2 / ext4 rw 0 0"),
    ]);
    assert!(found.contains("/dev/nvme0n1p2 is in use []"), "{found}");
}
