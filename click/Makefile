# Builds concise.uo against the Click whose click-buildtool is on the PATH, and the Concise library that
# pkg-config finds. `make install` puts concise.uo where that Click looks for packages.
# To build in another folder, run `make -f PATH/TO/Makefile` in that folder.

package := concise
srcdir := $(patsubst %/,%,$(dir $(firstword $(MAKEFILE_LIST))))
top_srcdir := $(srcdir)
subdir := .

clickbuild_prefix := $(shell click-buildtool prefix)
ifeq ($(clickbuild_prefix),)
$(error click-buildtool is not on the PATH; install Click first)
endif
include $(clickbuild_prefix)/share/click/config.mk

CLICK_PACKAGE_MAKING := userlevel
CXX = $(CLICKCXX)
PACKAGE_CXXFLAGS := $(shell pkg-config --cflags concise)
# The package links the static library, so that it is a single file.
PACKAGE_LIBS := $(shell pkg-config --variable=libdir concise)/libconcise.a -lpthread -lm -ldl -Wl,--gc-sections,--exclude-libs,ALL
INCLUDES = -I$(srcdir) $(CLICKINCLUDES)

.DEFAULT_GOAL := $(package).uo
include $(clickbuild_datadir)/pkg-Makefile

install: $(package).uo
	install -Dm 644 $< -t $(DESTDIR)$(clickbuild_prefix)/lib
