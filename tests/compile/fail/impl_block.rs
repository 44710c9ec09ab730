use init_async::component;

struct A;

#[component(eager)]
impl A {
    #[component]
    fn new() -> Self { A }
}

struct B;

#[component]
impl B {
    fn new() -> Self { B }
}

#[component]
struct C;

#[component]
impl C {
    #[pre_destroy]
    fn close(&mut self) {}
}

struct NoComponent;

#[component]
impl NoComponent {
    #[post_construct]
    fn warm_up(&mut self) {}
}

#[component]
impl Default for A {
    #[component]
    fn default() -> Self { A }
}

fn main() {}
