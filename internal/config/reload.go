package config

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// Reload is Load for a proxy that is running. Taking a permission out of the file never opens that proxy: a guard that
// has gone is an error, and what an allow list denied stays denied.
//
// After an error the Settings have only Files: those that were read, among which is the one to correct.
func (l *Loader) Reload(environ []string, running *Settings) (*Settings, error) {
	s := newSettings()
	err := s.load(l, environ)
	if err == nil {
		err = cmp.Or(s.checkGuardsRemain(running), s.checkDenyListsRemain(running), s.checkConditionsRemain(running))
	}
	if err != nil {
		return &Settings{Config: proxy.Config{Files: s.Files}}, err
	}
	s.keepDenying(running)
	s.warnOfCommentedAllow()
	s.warnOfLaxerDefaults(running)
	return s, nil
}

// warnOfLaxerDefaults warns where a setting has been taken out, and its default is laxer. That may well be meant.
func (s *Settings) warnOfLaxerDefaults(running *Settings) {
	if len(running.ParentList()) > 0 && len(s.ParentList()) == 0 {
		s.warnf("parent is gone, so connections are now direct; write parent: direct if that is meant")
	}
	if running.Unmatched == policy.Deny && s.Unmatched == "" {
		s.warnf("unmatched: deny is gone, so what no rule matches is now allowed; write unmatched: allow if that is meant")
	}
	if running.WatchFiles && !s.WatchFiles && s.sources["watch"] == "" {
		s.warnf("watch is gone, so further edits wait for SIGHUP; write watch: false if that is meant")
	}
	catchAll := s.catchAllRule()
	if catchAll != nil && catchAll.Action == policy.Allow && running.deniesByDefault() {
		s.warnf("the rule %q matches every request, so what was denied by default is now allowed", catchAll.Name)
	}
	opensPrivate := s.Policy().Guard.AllowPrivate && !running.Policy().Guard.AllowPrivate
	if opensPrivate && s.Private == auto {
		s.warnf("private destinations are now allowed; write private: allow if that is meant")
	}
}

func (s *Settings) checkGuardsRemain(running *Settings) error {
	const gone = "%s is gone, which would let in more clients; %s"
	const restart = "to do without it, restart the proxy"
	switch {
	case s.fileIsEmpty && !running.fileIsEmpty: // as while an editor writes it
		return fmt.Errorf("%s is now empty; to run without settings, restart the proxy", s.configFile)
	case len(s.Clients) == 0 && len(running.Clients) > 0:
		return fmt.Errorf(gone, "clients", `to admit every address, write clients: [0.0.0.0/0, "::/0"]`)
	case len(s.TransparentClients) == 0 && len(running.TransparentClients) > 0:
		return fmt.Errorf(gone, "transparent-clients", restart)
	case s.Htpasswd == "" && running.Htpasswd != "":
		return fmt.Errorf(gone, "htpasswd", restart)
	case s.TLSClientCA == "" && running.TLSClientCA != "" && s.Htpasswd == "":
		return fmt.Errorf(gone, "tls-client-ca", restart)
	case s.AdminToken == "" && running.AdminToken != "":
		return fmt.Errorf(gone, "admin-token", restart)
	}
	for _, name := range s.emptyKeys {
		wasSet := running.sources[name] != ""
		if wasSet && !slices.Contains(denials, name) { // a list of denials is emptied by lifting the last one
			return fmt.Errorf("%s is now empty; give it a value, or leave the key out", name)
		}
	}
	return nil
}

func (s *Settings) checkDenyListsRemain(running *Settings) error {
	for _, list := range s.denyLists {
		hadEntries := slices.Contains(running.denyLists, denyList{path: list.path, hasEntries: true})
		if list.isTruncated && hadEntries {
			return fmt.Errorf("%s is now empty, as after a download that failed; to deny nothing, leave a comment in it", list.path)
		}
	}
	return nil
}

// keepDenying keeps the denials that the running proxy has from an allow rule or an ACL that is gone.
func (s *Settings) keepDenying(running *Settings) {
	wasAllowList := running.isAllowList && running.Unmatched == policy.Deny
	if wasAllowList && !s.isAllowList && s.unmatched == auto {
		s.isAllowList, s.Unmatched = true, policy.Deny
		s.warnf("no allow rule is left, and what no rule matches stays denied only until a restart; " +
			"write unmatched: deny to keep that, or unmatched: allow to allow it")
	}
	if running.deniesPrivateForACL && s.Private == auto {
		s.deniesPrivateForACL, s.Private = true, string(policy.Deny)
		s.warnf("smokescreen-acl is gone, and private destinations stay denied until a restart; " +
			"write private: deny to keep that, or private: allow to allow them")
	}
}
