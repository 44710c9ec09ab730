//! Components that nothing refers to by name, so only discovery keeps them from being optimised away.

mod infra {
    use init_async::component;

    mod nested {
        #[init_async::component]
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
    #[init_async::component]
    static ELSEWHERE: u8 = 9;
}
