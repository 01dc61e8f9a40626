package config

import (
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestParentAndParentsAreOneSetting(t *testing.T) {
	const list = "parents: [http://me:hunter2@a.test, direct]"
	labtest.Equal(t, "file", loadYAML(t, list).ParentList().String(), "http://a.test:80, then direct")
	labtest.Equal(t, "variable over list", loadYAML(t, list, "SVCBPROXY_PARENT=direct").ParentList().String(), "direct")

	file := "config=" + labtest.File(t, "c.yaml", "parent: http://a.test")
	labtest.Equal(t, "flag over file", load(t, file, "parents=http://b.test").ParentList().String(), "http://b.test:80")

	both := "config=" + labtest.File(t, "c.yaml", list+"\nparent: direct")
	labtest.Contains(t, loadError(t, nil, both), "c.yaml:2", "are both given")
	labtest.Contains(t, loadError(t, nil, "parent=direct", "parents=http://a.test"), "are both given")
}

func TestBadItemOfParentsKeepsItsPasswordPrivate(t *testing.T) {
	for _, value := range []string{"ftp://me:hunter2@a.test", "http://me:hunter2,hunter2@a.test", "http://me:hunter2@a.test direct"} {
		message := loadError(t, nil, "config="+labtest.File(t, "c.yaml", "parents: "+value))
		labtest.Contains(t, message, "a parent is")
		labtest.Lacks(t, message, "hunter2")
	}
	labtest.Contains(t, loadError(t, []string{"SVCBPROXY_PARENTS=,"}), "SVCBPROXY_PARENTS")
	labtest.Contains(t, warnings(loadYAML(t, "parents: [direct, http://me:$PASSWORD@a.test]")), "looks like a placeholder")
}
