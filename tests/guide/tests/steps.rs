//! The guide's service is valid after each earlier step too, and needs no more than the page lists.

macro_rules! step {
    ($step:ident, $app:expr) => {
        #[expect(dead_code, reason = "its `main` would wait for a signal")]
        mod $step {
            include!(concat!(
                env!("OUT_DIR"),
                "/",
                stringify!($step),
                "/src/main.rs"
            ));

            #[test]
            fn the_wiring_is_valid() {
                $app.build().unwrap();
            }
        }
    };
}

step!(step_1, app());
step!(step_2, app());
step!(step_3, app(defaults()));
step!(step_4, app(defaults()));
step!(step_5, app(defaults()));

#[test]
fn the_guide_lists_the_dependencies_of_this_package() {
    let (_, ours) = include_str!("../Cargo.toml")
        .split_once("[dependencies]")
        .unwrap();
    let theirs = ours.replace("../../", "../init/");
    let block = format!("[dependencies]{theirs}```");
    assert!(include_str!("../../../docs/guide.md").contains(&block));
}
