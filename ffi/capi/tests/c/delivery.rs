//! What is installed: the header, the libraries and the pkg-config file, and the example against them.

use std::{collections::BTreeSet, fs, path::Path, process::Command, time::SystemTime};

use crate::site::{Site, built, has, installer, output, source};

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn assert_example_works(site: &Site) {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos();
    let (start, printed, end) = (now(), output(site.program().arg("forebay.toml")), now());
    let time = printed
        .strip_prefix("recorded 200 spectra\nheld a burst\nspectrum 120 is loud, at ")
        .and_then(|rest| rest.strip_suffix(" ns\nread 200 spectra\n"));
    assert!(time.is_some_and(|time| (start..end).contains(&time.parse().unwrap())), "{printed}");
}

#[test]
fn the_example_builds_through_pkg_config_and_finds_its_burst() {
    let site = Site::with_pool();
    let flags = if has("pkg-config") {
        assert_eq!(site.pkg_config(&["--modversion"]), [VERSION]);
        site.pkg_config(&["--cflags", "--libs"])
    } else {
        Site::flags_by_hand()
    };
    site.compile(&["cc"], "examples/burst.c", &flags);
    // A machine that only runs programs has no link for the linker.
    fs::remove_file(site.path("prefix/lib/libforebay.so")).unwrap();
    assert_example_works(&site);

    let failed = site.program().arg("absent.toml").output().unwrap();
    assert_eq!(failed.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&failed.stderr).contains("absent.toml"));
}

#[test]
fn the_example_links_statically() {
    let site = Site::with_pool();
    for shared in ["prefix/lib/libforebay.so", "prefix/lib/libforebay.so.0"] {
        fs::remove_file(site.path(shared)).unwrap();
    }
    let flags = if has("pkg-config") {
        site.pkg_config(&["--static", "--cflags", "--libs"])
    } else {
        [Site::flags_by_hand(), vec!["-lm".into(), "-ldl".into()]].concat()
    };
    site.compile(&["cc"], "examples/burst.c", &flags);
    assert_example_works(&site);
}

#[test]
fn the_header_serves_c_and_cpp() {
    let site = Site::new();
    for compiler in [["cc", "-xc", "-std=c99"], ["c++", "-xc++", "-std=c++11"]] {
        if has(compiler[0]) {
            site.compile(&compiler, "tests/c/version.c", &Site::flags_by_hand());
            assert_eq!(output(&mut site.program()).trim(), VERSION);
        }
    }
}

#[test]
fn the_header_declares_exactly_what_is_exported() {
    let code = output(Command::new("cc").args(["-E", "-P"]).arg(source("include/forebay.h")));
    let before_brackets = code.split_inclusive('(').filter_map(|part| part.strip_suffix('('));
    let declared: BTreeSet<_> = before_brackets
        .filter_map(|part| part.rsplit([' ', '*', '\n']).next())
        .filter(|name| name.starts_with("forebay_") && !name.ends_with(')'))
        .collect();
    assert!(declared.contains("forebay_open") && declared.contains("forebay_error"));
    if has("nm") {
        let library = built().join("libforebay.so");
        let symbols = output(Command::new("nm").args(["-D", "-P", "--defined-only"]).arg(library));
        let exported = symbols.lines().filter_map(|line| line.split(' ').next());
        assert_eq!(exported.collect::<BTreeSet<_>>(), declared);
    }
}

#[test]
fn every_function_that_returns_a_status_starts_in_the_guard() {
    let mut guarded = 0;
    for file in fs::read_dir(source("src")).unwrap() {
        let text = fs::read_to_string(file.unwrap().path()).unwrap();
        for function in text.split("#[unsafe(no_mangle)]").skip(1) {
            let (signature, body) = function.split_once('{').unwrap();
            if signature.ends_with("-> Status ") {
                assert!(body.trim_start().starts_with("guard(||"), "{signature}");
                guarded += 1;
            }
        }
    }
    let header = fs::read_to_string(source("include/forebay.h")).unwrap();
    assert_eq!(guarded, header.matches("\nforebay_status forebay_").count());
}

#[test]
fn destdir_stages_files_that_name_the_real_prefix() {
    let folder = tempfile::tempdir().unwrap();
    let (stage, prefix) = (folder.path().join("stage"), folder.path().join("R&D tools"));
    for _again in 0..2 {
        output(installer().env("DESTDIR", &stage).args(["--libdir", "lib64"]).arg(&prefix));
    }
    assert!(!prefix.exists());
    let top = stage.join(prefix.strip_prefix("/").unwrap());
    for file in ["include/forebay.h", "lib64/libforebay.a", "lib64/libforebay.so"] {
        assert!(top.join(file).is_file(), "{file}");
    }
    assert_eq!(
        fs::read_link(top.join("lib64/libforebay.so")).unwrap(),
        Path::new("libforebay.so.0")
    );
    let pc = fs::read_to_string(top.join("lib64/pkgconfig/forebay.pc")).unwrap();
    let start =
        format!("prefix={}/R&D\\ tools\nlibdir=${{prefix}}/lib64\n", folder.path().display());
    assert!(pc.starts_with(&start), "{pc}");
}

#[test]
fn the_installer_refuses_bad_usage_and_writes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    for (args, words) in [
        (&[][..], "PREFIX is missing"),
        (&["a", "b"], "only one"),
        (&["--fast", "a"], "not an option"),
        (&["a", "--libdir"], "needs a value"),
        (&["--libdir", "/lib", "a"], "is relative"),
        (&["--from", ".", "a"], "has no libforebay.so"),
        (&["a#b"], "pkg-config cannot"),
    ] {
        let ran = installer().current_dir(&folder).args(args).output().unwrap();
        assert_eq!(ran.status.code(), Some(2), "{args:?}");
        assert!(String::from_utf8_lossy(&ran.stderr).contains(words), "{args:?}");
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}
