//! The first command of the README.

mod common;

#[test]
fn the_demo_passes_its_checks_and_cleans_up() {
    let folder = common::Folder::new();
    let output = folder.command("vioctl demo").env("TMPDIR", folder.0.path()).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let said = String::from_utf8(output.stdout).unwrap();
    assert!(said.contains("protocol 1.2, dring") && said.contains("protocol 1.8, dring"), "{said}");
    assert_eq!(said.matches("verified").count(), 2, "{said}");
    assert!(folder.names().is_empty());
}
