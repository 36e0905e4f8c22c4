//! Compares structures with `layouts.txt`.

#[track_caller]
pub(in crate::xen) fn check_field(name: &str, field: &str, [narrow, wide]: [usize; 2]) {
    let row = format!("{name} {field} {narrow} {wide}");
    assert!(include_str!("layouts.txt").lines().any(|line| line == row), "no row says: {row}");
}

#[track_caller]
pub(in crate::xen) fn check_size(name: &str, sizes: [usize; 2]) {
    check_field(name, "size", sizes);
}

macro_rules! check_offsets {
    ($name:literal, $narrow:ty, $wide:ty: $($field:ident)+) => {$(
        let offsets = [std::mem::offset_of!($narrow, $field), std::mem::offset_of!($wide, $field)];
        crate::xen::tests::layout::check_field($name, stringify!($field), offsets);
    )+};
}
pub(in crate::xen) use check_offsets;
