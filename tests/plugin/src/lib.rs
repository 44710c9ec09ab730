//! Components that nothing refers to by name, so only discovery keeps them from being optimised away.

mod infra {
    use registry::component;

    mod nested {
        #[registry::component]
        const THIRD: u8 = 3;
    }

    #[component]
    fn zebra() -> u8 {
        1
    }

    #[component]
    async fn aardvark() -> u8 {
        2
    }
}

mod infrastructure {
    #[registry::component]
    static ELSEWHERE: u8 = 9;
}

/// The linker knows a slice by its bare name, so init's must not have a common one.
#[linkme::distributed_slice]
pub static COMPONENTS: [u64];
