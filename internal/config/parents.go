package config

import (
	"fmt"

	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
)

// ParentList returns the ways out that parent or parents names. It is empty if neither is given.
func (s *Settings) ParentList() parent.List {
	urls, _ := parent.Configured(s.Parent, s.Parents) // Load has checked them
	list, _ := parent.ParseList(urls...)
	return list
}

// settleParents treats parent and parents as one setting: a flag beats a variable, which beats the file.
func (s *Settings) settleParents() error {
	if s.Parent == "" || s.Parents == nil {
		return nil
	}
	one, several := s.sources["parent"], s.sources["parents"]
	switch {
	case precedenceOf(one) > precedenceOf(several):
		s.Parents = nil
	case precedenceOf(one) < precedenceOf(several):
		s.Parent = ""
	default:
		return fmt.Errorf("parent (%s) and parents (%s) are both given; put them all in parents", one, several)
	}
	return nil
}

func precedenceOf(source string) int {
	switch source {
	case "--parent", "--parents":
		return 2
	case variableOf("parent"), variableOf("parents"):
		return 1
	}
	return 0
}
