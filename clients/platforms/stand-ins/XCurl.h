// libcurl's header, less what Microsoft's page on xCurl does not list.

#pragma once

#include <curl/curl.h>

#pragma GCC poison curl_easy_header CURLOPT_CAINFO CURLOPT_PROXY CURLOPT_NOSIGNAL CURLOPT_XFERINFOFUNCTION
