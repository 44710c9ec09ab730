//! Writes the same tree of 100 types for each container. Node `n` holds nodes `2n + 1` and `2n + 2`.

use std::{env, fs, path::Path};

const NODES: usize = 100;

fn each(text: impl Fn(usize) -> String) -> String {
    (0..NODES).map(text).collect()
}

fn children(node: usize, text: impl Fn(usize) -> String) -> String {
    (2 * node + 1..NODES.min(2 * node + 3)).map(text).collect()
}

fn main() {
    let make = |n| format!("T{n} {{ {} }}", children(n, |c| format!("c{c},")));
    let code = [
        each(|n| {
            let fields = children(n, |c| format!("c{c}: Arc<T{c}>,"));
            format!(
                "#[dill::component(pub)] #[dill::scope(dill::Singleton)] pub struct T{n} {{ {fields} }}\n"
            )
        }),
        format!(
            "pub fn init() -> init_async::Builder {{ init_async::Registry::builder() {} }}\n",
            each(|n| {
                let parameters = children(n, |c| format!("c{c}: Arc<T{c}>,"));
                format!(
                    ".register(Component::singleton(|{parameters}| async {{ Instance::new({}) }}))\n",
                    make(n)
                )
            })
        ),
        format!(
            "pub fn froodi() -> froodi::async_impl::Container {{ froodi::async_impl::Container::new(froodi::registry! {{ scope(App) [ {} ] }}) }}\n",
            each(|n| format!(
                "provide(async |{}| Ok({})),\n",
                children(n, |c| format!("Inject(c{c}): Inject<T{c}>,")),
                make(n)
            ))
        ),
        format!(
            "pub fn injector() -> dependency_injector::Container {{ let all = dependency_injector::Container::new(); {} all }}\n",
            each(|n| {
                let fields = children(n, |c| format!("c{c}: it.get().unwrap(),"));
                let handle = if fields.is_empty() {
                    ""
                } else {
                    "let it = all.clone();"
                };
                format!("{handle} all.lazy(move || T{n} {{ {fields} }});\n")
            })
        ),
        format!(
            "pub fn dill() -> dill::Catalog {{ dill::Catalog::builder() {} .build() }}\n",
            each(|n| format!(".add::<T{n}>()"))
        ),
        each(|n| {
            let fields = children(n, |c| format!("#[shaku(inject)] c{c}: Arc<dyn I{c}>,"));
            format!(
                "pub trait I{n}: shaku::Interface {{}} impl I{n} for S{n} {{}}
                #[derive(shaku::Component)] #[shaku(interface = I{n})] pub struct S{n} {{ {fields} }}\n"
            )
        }),
        format!(
            "shaku::module! {{ pub Shaku {{ components = [{}], providers = [] }} }}\n",
            each(|n| format!("S{n},"))
        ),
        format!(
            "pub fn by_hand() -> Arc<T0> {{ {} c0 }}\n",
            (0..NODES)
                .rev()
                .map(|n| format!("let c{n} = Arc::new({});", make(n)))
                .collect::<String>()
        ),
    ];
    fs::write(
        Path::new(&env::var("OUT_DIR").unwrap()).join("tree.rs"),
        code.concat(),
    )
    .unwrap();
    println!("cargo::rerun-if-changed=build.rs");
}
