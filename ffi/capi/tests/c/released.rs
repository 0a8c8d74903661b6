//! Runs each release's frozen C program, from tests/released, on the present library.

use std::{fs, path::PathBuf};

use crate::site::{Site, output, source};

/// The `c` folder of every release.
fn releases() -> Vec<PathBuf> {
    let entries = source("../../tests/released").read_dir().unwrap();
    let folders = entries.map(|entry| entry.unwrap().path());
    let releases = folders.filter(|folder| folder.join("release.toml").exists());
    let all: Vec<_> = releases.map(|folder| folder.join("c")).collect();
    assert!(!all.is_empty());
    all
}

fn runs_with_header_in(include: impl Fn(&str) -> String) {
    for folder in releases() {
        let (site, folder) = (Site::with_pool(), folder.to_str().unwrap());
        let (declarations, include) = (format!("{folder}/declarations.c"), include(folder));
        let flags = [&declarations, "-I", &include, "-Lprefix/lib", "-lforebay", "-pthread"];
        site.compile(&["cc", "-std=c11"], &format!("{folder}/caller.c"), &flags);
        // Programs that were linked with a release look for the library under this name alone.
        let library = fs::read(site.path("prefix/lib/libforebay.so.0")).unwrap();
        fs::remove_dir_all(site.path("prefix/lib")).unwrap();
        fs::create_dir(site.path("prefix/lib")).unwrap();
        fs::write(site.path("prefix/lib/libforebay.so.0"), library).unwrap();
        output(site.program().arg("forebay.toml"));
    }
}

#[test]
fn a_program_built_with_a_released_header_runs() {
    runs_with_header_in(|release| format!("{release}/include"));
}

#[test]
fn a_released_program_builds_with_the_present_header_and_runs() {
    runs_with_header_in(|_| "prefix/include".into());
}
