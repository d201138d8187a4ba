//! Reads Kubernetes objects as JSON.

use serde::Deserialize;
use serde_json::Value;

pub(crate) const COMPONENT: &str = "app.kubernetes.io/component";

/// What Helm has rendered.
#[derive(Debug, PartialEq)]
pub(crate) struct Manifests(pub(crate) Vec<Value>);

impl Manifests {
    pub(crate) fn parse(yaml: &str) -> Self {
        // Unlike a JSON tree, a YAML tree refuses a key that stands twice.
        let trees = serde_yaml::Deserializer::from_str(yaml).map(serde_yaml::Value::deserialize);
        let objects = trees.map(|tree| serde_json::to_value(tree.unwrap()).unwrap());
        Self(objects.filter(|object| !object.is_null()).collect())
    }

    pub(crate) fn all<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Value> {
        self.0.iter().filter(move |object| object["kind"] == kind)
    }

    #[track_caller]
    pub(crate) fn get<'a>(&'a self, kind: &'a str, name: &str) -> &'a Value {
        let found = self.all(kind).find(|object| self::name(object) == name);
        found.unwrap_or_else(|| panic!("there is no {kind} {name}"))
    }

    /// Each pod or template of one, with its component.
    pub(crate) fn pods(&self) -> impl Iterator<Item = (&str, &Value)> {
        let places = ["/spec/template", "/spec/jobTemplate/spec/template"];
        let templates = self
            .0
            .iter()
            .filter_map(move |object| places.iter().find_map(|place| object.pointer(place)));
        templates
            .chain(self.all("Pod"))
            .map(|pod| (text(&pod["metadata"]["labels"][COMPONENT]), pod))
    }

    #[track_caller]
    pub(crate) fn pod(&self, component: &str) -> &Value {
        self.pods().find(|&(name, _)| name == component).unwrap().1
    }

    /// The server's settings, as YAML.
    pub(crate) fn config(&self) -> &str {
        text(&self.get("ConfigMap", "chat-config")["data"]["qpc-server.yaml"])
    }

    pub(crate) fn layout(&self) -> Value {
        let layout = text(&self.get("ConfigMap", "chat-layout")["data"]["layout.yaml"]);
        serde_yaml::from_str(layout).unwrap()
    }
}

#[track_caller]
pub(crate) fn name(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

/// Every pod of the chart has exactly one.
#[track_caller]
pub(crate) fn container(pod: &Value) -> &Value {
    let [container] = items(&pod["spec"]["containers"]) else { panic!("not one container: {pod}") };
    container
}

/// The Secret, the key and the path in the container of each secret file. Only a backup gets whole Secrets.
pub(crate) fn secret_files(pod: &Value) -> Vec<(&str, &str, String)> {
    let mut files = Vec::new();
    for mount in items(&container(pod)["volumeMounts"]) {
        let volume = named(&pod["spec"]["volumes"], text(&mount["name"]));
        if let Some(secret) = volume["secret"]["secretName"].as_str() {
            assert_eq!(container(pod)["name"], "backup", "a whole Secret is mounted: {volume}");
            files.push((secret, "all", format!("{}/all", text(&mount["mountPath"]))));
        }
        for secret in items(&volume["projected"]["sources"]).iter().map(|it| &it["secret"]) {
            assert!(secret["items"].is_array(), "a whole Secret is mounted: {secret}");
            for item in items(&secret["items"]) {
                let path = format!("{}/{}", text(&mount["mountPath"]), text(&item["path"]));
                files.push((text(&secret["name"]), text(&item["key"]), path));
            }
        }
    }
    files
}

/// Whether a label selector picks a pod.
pub(crate) fn selects(selector: &Value, pod: &Value) -> bool {
    let labels = &pod["metadata"]["labels"];
    let holds = |term: &Value| {
        assert_eq!(term["operator"], "In");
        items(&term["values"]).contains(&labels[text(&term["key"])])
    };
    entries(&selector["matchLabels"]).all(|(key, value)| labels[key] == *value)
        && items(&selector["matchExpressions"]).iter().all(holds)
}

/// The item of a list that has this `name`, or null.
pub(crate) fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    items(list).iter().find(|item| item["name"] == name).unwrap_or(&Value::Null)
}

#[track_caller]
pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// An absent list is empty.
pub(crate) fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub(crate) fn texts(list: &Value) -> Vec<&str> {
    items(list).iter().map(text).collect()
}

/// An absent map is empty.
pub(crate) fn entries(map: &Value) -> impl Iterator<Item = (&str, &Value)> {
    map.as_object().into_iter().flatten().map(|(key, value)| (key.as_str(), value))
}
